"""`optax.trace`, with a state that may be as narrow as 8 bits."""

import math
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from powergrad_optax import _checks, _trees

_LARGEST_CODE = 127
# The fewest values that share a float32 scale, which then adds 0.1 bytes to each.
_SLICE = 40


class QuantizedTraceState(NamedTuple):
    """The momentum is trace·scale/127. A scale has size 1 along the axes it covers."""

    count: jax.Array  # pyright: ignore[reportIncompatibleMethodOverride]
    trace: optax.Updates
    scale: optax.Updates


def trace(
    decay: chex.Numeric, nesterov: bool, dtype: Any
) -> optax.GradientTransformation:
    """The update comes from the momentum before it is rounded to `dtype`."""
    decay, dtype = _checks.decay("momentum", decay), _checked_dtype(dtype)
    exact = optax.trace(decay, nesterov)

    def init(params: optax.Params) -> optax.OptState:
        if dtype is not None and any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
            raise ValueError(
                f"momentum_dtype={dtype} cannot hold the momentum of complex"
                " parameters. Leave it at None."
            )
        zeros = optax.tree.zeros_like(params, dtype)
        if dtype != jnp.int8:
            return optax.TraceState(zeros)
        scales = jax.tree.map(lambda x: _scale(x).astype(jnp.float32), zeros)
        return QuantizedTraceState(jnp.zeros([], jnp.int32), zeros, scales)

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, optax.OptState]:
        old = optax.TraceState(jax.tree.map(_trees.widen, state.trace))
        result, new = exact.update(updates, old)
        rounded = jax.tree.map(_round, new.trace, state.trace, updates)
        return result, optax.TraceState(rounded)

    def update_quantized(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, optax.OptState]:
        old = optax.TraceState(jax.tree.map(_decode, state.trace, state.scale))
        result, new = exact.update(updates, old)
        scales = jax.tree.map(_scale, new.trace)
        codes = jax.tree.map(lambda m, s: _encode(m, s, state.count), new.trace, scales)
        return result, QuantizedTraceState(
            optax.safe_increment(state.count), codes, scales
        )

    if dtype == jnp.int8:
        tx = optax.GradientTransformation(init, update_quantized)
        return _trees.skip_frozen(tx, "trace", "scale")
    return _trees.skip_frozen(optax.GradientTransformation(init, update), "trace")


def _checked_dtype(given: Any) -> np.dtype | None:
    if given is None:
        return None
    _checks.static("momentum_dtype", given)
    message = f"momentum_dtype must be a floating dtype or jnp.int8, got {given!r}."
    try:
        dtype = jax.dtypes.canonicalize_dtype(given)
    except TypeError:
        raise TypeError(message) from None
    if dtype != jnp.int8 and not jnp.issubdtype(dtype, jnp.floating):
        raise ValueError(message)
    return dtype


def _round(momentum: jax.Array, old: jax.Array, gradient: jax.Array) -> jax.Array:
    if old.dtype.itemsize >= 4:
        return momentum
    largest = float(jnp.finfo(old.dtype).max)
    new = jnp.clip(momentum, -largest, largest).astype(old.dtype)
    # Where the decay is under half a spacing, the nearest value would be the old one.
    lower = lax.nextafter(lax.stop_gradient(old), jnp.zeros_like(old))
    return jnp.where((gradient == 0) & (new == old), lower, new)


def _scale(x: jax.Array) -> jax.Array:
    """The largest magnitude in each slice. The leading axes, of a stack, come last."""
    last = tuple(range(x.ndim))
    choices = last[-1:], last[-2:-1], *(last[i:] for i in reversed(last))
    fits = (axes for axes in choices if math.prod(x.shape[i] for i in axes) >= _SLICE)
    return jnp.max(jnp.abs(x), next(fits, last), keepdims=True, initial=0)


def _decode(code: jax.Array, scale: jax.Array) -> jax.Array:
    return code * (scale / _LARGEST_CODE)


def _encode(momentum: jax.Array, scale: jax.Array, count: jax.Array) -> jax.Array:
    """Rounds up or down so that the mean over the steps is right.

    Rounded to the nearest, a small code would never decay, and a small gradient
    would never move one.
    """
    exact = momentum / jnp.where(scale == 0, 1, scale) * _LARGEST_CODE
    code = jnp.floor(exact + _dither(momentum.shape, count))
    return jnp.clip(code, -_LARGEST_CODE, _LARGEST_CODE).astype(jnp.int8)


def _dither(shape: tuple[int, ...], count: jax.Array) -> jax.Array:
    """Numbers in [0, 1) that look random in space, and spread evenly in time.

    Each is a hash of its index, plus `count` times the golden ratio. Unlike
    `jax.random`, this needs no memory of its own on a CPU.
    """
    golden = np.uint32(2**32 * (5**0.5 - 1) / 2)
    bits = jnp.zeros(shape, jnp.uint32)
    for axis in range(len(shape)):
        bits = (bits + lax.broadcasted_iota(jnp.uint32, shape, axis)) * golden
        bits = (bits ^ (bits >> 15)) * golden
    return ((bits + count.astype(jnp.uint32) * golden) >> 16).astype(
        jnp.float32
    ) / 2**16
