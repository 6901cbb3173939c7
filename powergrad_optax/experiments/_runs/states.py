"""A compiled loop's state, which needs one type for all its steps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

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
