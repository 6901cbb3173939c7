"""Shows that a function such as a sum of squares is never negative.

This affects only the speed: the default target needs no check for such a function.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend import core

_ALWAYS = {"abs", "exp", "sqrt", "square"}
# These give no negative number if they get none.
_KEEP = {"add", "mul", "div", "reduce_sum", "log1p", "convert_element_type"}


def is_never_negative(jaxpr: Any) -> bool:
    """Of its first output. False means only that this could not be shown."""
    shown: set[core.Var] = set()

    def is_shown(x: Any) -> bool:
        return bool(np.all(x.val >= 0)) if isinstance(x, core.Literal) else x in shown

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, equation.invars
        if not (outputs := equation.outvars) or not _is_real(outputs[0].aval):
            continue  # An integer may overflow, and a complex square be negative.
        if name == "jit":
            holds = is_never_negative(equation.params["jaxpr"])
        elif name == "integer_pow":
            holds = equation.params["y"] % 2 == 0
        elif name == "mul" and inputs[0] is inputs[1]:
            holds = True
        else:
            holds = name in _ALWAYS or (name in _KEEP and all(map(is_shown, inputs)))
        if holds:
            shown.add(outputs[0])
    return is_shown(jaxpr.outvars[0])


def _is_real(array: Any) -> bool:
    return hasattr(array, "dtype") and jnp.issubdtype(array.dtype, jnp.floating)
