"""The first-order methods, as one optimizer whose traced index chooses among them.

Compiling takes longer than running, so a problem gets one program for all of them.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import powergrad_optax as pg

RULES = "nesterov", "amsgrad", "adam"
# A rule with its decay: Nesterov's momentum, or the others' b2.
BASES = {
    "nesterov 0.9": ("nesterov", 0.9),
    "nesterov 0.99": ("nesterov", 0.99),
    "amsgrad 0.999": ("amsgrad", 0.999),
    "adam 0.999": ("adam", 0.999),
    "adam 0.99": ("adam", 0.99),
    "adam 0.9": ("adam", 0.9),
}
# What happens to the gradient first: (kind, H, the largest norm).
TREATMENTS = {
    "": ("plain", 1.0, math.inf),
    **{f", H={H}": ("power", H, math.inf) for H in (0.25, 0.5, 0.75)},
    **{f", clip={norm:g}": ("clipping", 1.0, norm) for norm in (0.01, 1.0, 100.0)},
}
METHODS = pd.DataFrame(
    [
        (base + treatment, base, *BASES[base], *TREATMENTS[treatment])
        for base, treatment in itertools.product(BASES, TREATMENTS)
    ],
    columns=["method", "base", "rule", "decay", "kind", "H", "norm"],
).set_index("method")


def rate_units(gradient: np.ndarray) -> np.ndarray:
    """For each method, the rate at which this gradient moves a coordinate by about 1.

    The problems' scales differ so widely that no one grid of rates would suit
    Nesterov's rule. Adam and AMSGrad ignore the scale, so their unit is 1.
    """
    clipped = np.minimum(1, METHODS["norm"] / np.linalg.norm(gradient))
    largest = (clipped * np.abs(gradient).max()) ** METHODS["H"]
    return np.where(METHODS["rule"] == "nesterov", 1 / largest, 1.0)


def any_method(
    units: np.ndarray, steps: int
) -> Callable[..., optax.GradientTransformation]:
    """A factory of `method`, a row of `METHODS`, and of `rate`, in its `units`."""
    columns = (
        METHODS["rule"].map(RULES.index),
        *METHODS[["decay", "H", "norm"]].values.T,
    )
    table = jnp.asarray(np.column_stack([*columns, units]))

    def factory(method: Any, rate: Any) -> optax.GradientTransformation:
        rule, decay, H, norm, unit = table[jnp.asarray(method, int)]
        rules = (
            optax.trace(decay, nesterov=True),
            optax.scale_by_amsgrad(b2=decay),
            optax.scale_by_adam(b2=decay),
        )

        def update(grads: Any, states: Any, params: Any = None) -> Any:
            moves, states = zip(
                *(tx.update(grads, x) for tx, x in zip(rules, states, strict=True)),
                strict=True,
            )
            move = jnp.where(rule == 0, moves[0], jnp.where(rule == 1, *moves[1:]))
            return move, states

        return optax.chain(
            optax.clip_by_global_norm(norm),
            optax.stateless(lambda grads, _: quarter_power(grads, H)),
            optax.GradientTransformation(optax.chain(*rules).init, update),
            optax.scale_by_learning_rate(schedule(rate * unit, steps)),
        )

    return factory


def quarter_power(x: Any, H: Any) -> Any:
    """For H = ¼, ½, ¾ or 1. In float64, two roots cost far less than one power."""
    half = pg.signed_power(x, 0.5)
    quarter = pg.signed_power(half, 0.5)
    below = jnp.where(H == 0.25, quarter, half * jnp.abs(quarter))
    return jnp.where(H == 1, x, jnp.where(H == 0.5, half, below))


def schedule(rate: Any, steps: int) -> optax.Schedule:
    """Up over a twentieth of the steps, and then down to 0."""
    up = max(steps // 20, 1)
    return lambda t: rate * jnp.minimum((t + 1) / up, (steps - t) / (steps - up))
