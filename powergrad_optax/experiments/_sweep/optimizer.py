"""Traces what one optimizer does in a run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from powergrad_optax import eval_params
from powergrad_optax.experiments._runs import traces
from powergrad_optax.experiments._runs.traces import Trace
from powergrad_optax.experiments._sweep.objective import (
    Objective,
    shape_of,
    value_dtype,
)


class Optimizer(NamedTuple):
    """A state is a list of leaves, with random keys as their data for NumPy's sake."""

    init: Trace  # (keywords, params) -> state
    # (keywords, params, state, value, grad, goes_on, args) -> (params, state)
    update: Trace
    # These two are None if `eval_params` gives `params`, whose value is known.
    point: Trace | None  # (params, state) -> `eval_params`
    value: Trace | None  # (point, args) -> the objective


def trace_optimizer(
    factory: Callable[..., optax.GradientTransformation],
    keywords: dict[str, jax.ShapeDtypeStruct],
    objective: Objective,
    platform: str,
) -> Optimizer:
    start, like, dtypes = objective.start, [], []

    def init(keywords: Any, params: Any) -> list[Any]:
        state = factory(**keywords).init(params)
        like[:] = [jax.tree.map(shape_of, state)]
        leaves = _unwrap(state)
        return [
            jnp.asarray(x, d) for x, d in zip(leaves, dtypes, strict=False)
        ] or leaves

    def wrap(leaves: list[Any]) -> Any:
        kinds, structure = jax.tree.flatten(like[0])
        return structure.unflatten(
            jax.random.wrap_key_data(x, impl=_key_impl(k)) if traces.is_key(k) else x
            for x, k in zip(leaves, kinds, strict=True)
        )

    def update(
        keywords: Any,
        params: Any,
        state: Any,
        value: Any,
        grad: Any,
        go: Any,
        args: Any,
    ) -> Any:
        # A run that has ended gets a flat function, on which a line search stops at
        # once, and the objective is not evaluated anywhere but where the run is.
        def value_fn(point: Any) -> jax.Array:
            value = objective.function(optax.tree.where(go, point, params), args)
            return jnp.where(go, value, 0)

        tx = optax.with_extra_args_support(factory(**keywords))
        flat = jax.tree.map(lambda x: jnp.where(go, x, 0), (value, grad))
        updates, state = tx.update(
            grad, wrap(state), params, value=flat[0], grad=flat[1], value_fn=value_fn
        )
        if jax.tree.structure(state) != jax.tree.structure(like[0]):
            raise ValueError("its state changes its structure in an update.")
        return optax.apply_updates(params, updates), _unwrap(state)

    def trace(function: Callable[..., Any], *args: Any) -> Trace:
        return traces.trace(function, *args, platform=platform)

    first = trace(init, keywords, start)
    _refuse_own_parameters(like[0])
    scalars = (
        jax.ShapeDtypeStruct((), d) for d in (value_dtype(start), np.dtype(bool))
    )
    value, go = scalars
    state = list(map(shape_of, first.result))
    # In a plain loop a state may widen, as from an integer 0, and then stays wide.
    for _ in range(len(state) + 1):
        step = trace(update, keywords, start, state, value, start, go, objective.args)
        old, state = state, list(map(shape_of, step.result[1]))
        if [x.shape for x in old] != [x.shape for x in state]:
            raise ValueError("its state changes its shape in an update.")
        if [x.dtype for x in old] == [x.dtype for x in state]:
            break
        dtypes[:] = [x.dtype for x in state]
    else:
        raise ValueError("its state changes its dtype in every update.")
    if dtypes:
        first = trace(init, keywords, start)
    point = trace(lambda params, state: eval_params(wrap(state), params), start, old)
    if point.outputs == point.inputs[: len(point.outputs)]:
        return Optimizer(first, step, None, None)
    return Optimizer(
        first, step, point, trace(objective.function, start, objective.args)
    )


def _unwrap(state: Any) -> list[Any]:
    leaves = jax.tree.leaves(state)
    return [jax.random.key_data(x) if traces.is_key(x) else x for x in leaves]


def _key_impl(key: jax.ShapeDtypeStruct) -> Any:
    found = []
    jax.eval_shape(lambda key: found.append(jax.random.key_impl(key)), key)
    return found[0]


def _refuse_own_parameters(state: Any) -> None:
    def is_lookahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    if any(map(is_lookahead, jax.tree.leaves(state, is_leaf=is_lookahead))):
        raise ValueError(
            "optax.lookahead needs its own kind of parameters, optax.LookaheadParams,"
            " and a sweep gives an optimizer the point itself."
        )
