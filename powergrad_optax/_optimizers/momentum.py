"""`optax.trace`, with a state that may be as narrow as 8 bits."""

import functools
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import lax

from powergrad_optax import _checks, _trees
from powergrad_optax._optimizers.quantization import decode, encode, find_scale


class QuantizedTraceState(NamedTuple):
    """The momentum is trace·scale/127. A scale has size 1 along the axes it covers."""

    count: jax.Array  # pyright: ignore[reportIncompatibleMethodOverride]
    trace: optax.Updates
    scale: optax.Updates


def trace(
    decay: chex.Numeric, nesterov: bool, dtype: Any
) -> optax.GradientTransformation:
    """The update comes from the momentum before it is rounded to `dtype`."""
    exact = optax.trace(_checks.decay("momentum", decay), nesterov)
    dtype = _checks.state_dtype("momentum_dtype", dtype, jnp.int8)
    is_quantized = dtype == jnp.int8

    def init(params: optax.Params) -> optax.OptState:
        _checks.can_hold("momentum_dtype", dtype, params)
        zeros = optax.tree.zeros_like(params, dtype)
        if not is_quantized:
            return optax.TraceState(zeros)
        scale = jax.tree.map(lambda x: find_scale(x).astype(jnp.float32), zeros)
        # In its leaf's box, Flax would shard a scale along its axes of size 1.
        return QuantizedTraceState(jnp.zeros([], jnp.int32), zeros, _trees.unbox(scale))

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, optax.OptState]:
        if isinstance(state, QuantizedTraceState) != is_quantized:
            raise ValueError(
                f"This state was made with another momentum_dtype than {dtype}."
            )
        step = _update_codes if is_quantized else _update_floats
        return step(exact, _trees.without_stateless(updates, state.trace), state)

    return optax.GradientTransformation(init, update)


def _update_floats(
    exact: Any, updates: optax.Updates, state: Any
) -> tuple[optax.Updates, optax.TraceState]:
    old = _trees.without_frozen(updates, state.trace)
    result, new = exact.update(updates, optax.TraceState(_trees.widen(old)))
    rounded = jax.tree.map(_round, new.trace, old, updates)
    return result, optax.TraceState(_trees.where_frozen(updates, state.trace, rounded))


def _update_codes(
    exact: Any, updates: optax.Updates, state: Any
) -> tuple[optax.Updates, QuantizedTraceState]:
    old_scale = _restructure(state.scale, like=state.trace)
    old = _trees.without_frozen(updates, jax.tree.map(decode, state.trace, old_scale))
    result, new = exact.update(updates, optax.TraceState(old))
    scale = jax.tree.map(find_scale, new.trace)
    codes = jax.tree.map(functools.partial(encode, count=state.count), new.trace, scale)
    return result, QuantizedTraceState(
        optax.safe_increment(state.count),
        _trees.where_frozen(updates, state.trace, codes),
        _restructure(_trees.where_frozen(updates, old_scale, scale), like=state.scale),
    )


def _restructure(tree: Any, like: Any) -> Any:
    return jax.tree.structure(like).unflatten(jax.tree.leaves(tree))


def _round(momentum: jax.Array, old: jax.Array, gradient: jax.Array) -> jax.Array:
    if old.dtype.itemsize >= 4:
        return momentum
    largest = float(jnp.finfo(old.dtype).max)
    new = jnp.clip(momentum, -largest, largest).astype(old.dtype)
    # Where the decay is under half a spacing, the nearest value would be the old one.
    lower = lax.nextafter(lax.stop_gradient(old), jnp.zeros_like(old))
    return jnp.where((gradient == 0) & (new == old), lower, new)
