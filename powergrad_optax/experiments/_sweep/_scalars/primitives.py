"""The primitives that may be rewritten, each with the parameters that we understand."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jax.extend import core


def _broadcast(x: Any, shape: Any, broadcast_dimensions: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = x.transpose(np.argsort(broadcast_dimensions))
    x = x.reshape([sizes.get(axis, 1) for axis in range(len(shape))])
    return np.broadcast_to(x, shape)


def _reshape(x: Any, new_sizes: Any, dimensions: Any) -> Any:
    return x.transpose(dimensions or range(x.ndim)).reshape(new_sizes)


def _slice(x: Any, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x: Any, fill: Any, padding_config: Any) -> Any:
    for axis, (low, high, gap) in enumerate(padding_config):
        places = low + np.arange(x.shape[axis]) * (gap + 1)
        size = low + high + x.shape[axis] + (x.shape[axis] - 1) * gap
        rows, kept = np.moveaxis(x, axis, 0), (places >= 0) & (places < size)
        padded = np.full((size, *rows.shape[1:]), fill)
        padded[places[kept]] = rows[kept]
        x = np.moveaxis(padded, 0, axis)
    return x


ELEMENTWISE = frozenset(
    """abs add add_any and atan atan2 bitcast_convert_type ceil clamp
    convert_element_type cos cosh div eq erf exp exp2 expm1 floor ge gt integer_pow
    is_finite le log log1p logistic lt max min mul ne neg not one_minus_square or pow
    rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign
    sin sinh sqrt square sub tan tanh xor""".split()
)
REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
# These only move elements about, so NumPy can do the same to arrays of slots.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "copy": lambda x: x,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda x, dimensions: np.flip(x, tuple(dimensions)),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "stop_gradient": lambda x: x,
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
}
# The parameter that holds the body of each primitive that is only a call.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
OTHERS = {"cond", "dot_general", "iota", "platform_index"}
NAMES = {*ELEMENTWISE, *REDUCTIONS, *MOVES, *CALLS, *OTHERS}

_PARAMETERS = dict.fromkeys(REDUCTIONS, "axes") | {
    "bitcast_convert_type": "new_dtype",
    "broadcast_in_dim": "shape broadcast_dimensions",
    "concatenate": "dimension",
    "cond": "branches branches_platforms",
    "convert_element_type": "new_dtype weak_type",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "dot_general": "dimension_numbers preferred_element_type",
    "integer_pow": "y",
    "iota": "dtype shape dimension",
    "jit": """jaxpr name inline keep_unused donated_invars ctx_mesh compiler_options_kvs
        in_shardings out_shardings in_layouts out_layouts""",
    "pad": "padding_config",
    "platform_index": "platforms",
    "reshape": "new_sizes dimensions",
    "rev": "dimensions",
    "round": "rounding_method",
    "slice": "start_indices limit_indices strides",
    "split": "sizes axis",
    "squeeze": "dimensions",
    "stack": "axis",
    "transpose": "permutation",
    "unstack": "axis",
}
_ONLY_IF_NONE = {"accuracy", "out_dtype", "out_sharding", "precision", "sharding"}
# Anyone may give a primitive one of JAX's names.
_JAXS = {
    x
    for module in (lax, core.primitives)
    for x in vars(module).values()
    if isinstance(x, core.Primitive) and x.name in NAMES
}


def read_parameters(equation: core.JaxprEqn) -> dict[str, Any] | None:
    """Those that matter, or None unless the primitive and all of them are known."""
    name = equation.primitive.name
    if equation.primitive not in _JAXS and name != "platform_index":  # It is private.
        return None
    params = {
        key: value
        for key, value in equation.params.items()
        if value is not None or key not in _ONLY_IF_NONE
    }
    if params.get("precision") == (lax.Precision.HIGHEST,) * 2:  # Scalars have it.
        del params["precision"]
    return params if set(params) == set(_PARAMETERS.get(name, "").split()) else None
