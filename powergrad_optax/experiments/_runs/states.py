"""A compiled loop's state: one type for all its steps, and the point to evaluate."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
import optax.contrib

from powergrad_optax import _orbit, eval_params
from powergrad_optax.experiments._runs import traces
from powergrad_optax.experiments._runs.traces import Trace


def trace_step(step: Callable[..., tuple[Any, Any]], state: Any, *inputs: Any) -> Trace:
    """Traces `step(state, *inputs) -> (state, output)` on the types that it settles at.

    In a plain loop a state may widen, as from an integer 0, and then stays wide. Ours
    must start wide, so `cast` it to the trace's first argument.
    """
    state = traces.shapes(state)
    for _ in range(8):
        traced = traces.trace(step, state, *inputs)
        if jax.tree.structure(traced.result[0]) != jax.tree.structure(state):
            raise TypeError("its state changes its structure in a step.")
        if jax.tree.leaves(traced.result[0]) == jax.tree.leaves(state):
            return traced
        state = traced.result[0]
    raise TypeError("its state changes its shape or its dtype in every step.")


def cast(state: Any, like: Any) -> Any:
    def widen(x: Any, wide: jax.ShapeDtypeStruct) -> jax.Array:
        if traces.is_key(x):
            return x
        return jnp.broadcast_to(jnp.asarray(x, wide.dtype), wide.shape)

    return jax.tree.map(widen, state, like)


def optimizer_state(init: Callable[..., optax.OptState], *args: Any) -> optax.OptState:
    """The shapes of what `init` returns."""

    def is_lookahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    state = traces.trace(init, *args).result
    if any(map(is_lookahead, jax.tree.leaves(state, is_leaf=is_lookahead))):
        raise TypeError(
            "optax.lookahead needs its own kind of parameters, optax.LookaheadParams."
        )
    return state


def point_to_evaluate(state: optax.OptState, params: Any) -> Any:
    """A schedule-free optimizer's average, and otherwise `eval_params`."""

    def average(free: Any, y: jax.Array, z: Any) -> jax.Array:
        if isinstance(z, optax.MaskedNode):
            return y
        x: Any = optax.contrib.schedule_free_eval_params(free._replace(z=z), y)
        return x.astype(y.dtype)

    for free, _ in _orbit.find(state, optax.contrib.ScheduleFreeState, params):
        params = jax.tree.map(functools.partial(average, free), params, free.z)
    return eval_params(state, params)
