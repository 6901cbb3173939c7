"""What one run does: how it starts, how it steps, and when it ends."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from powergrad_optax.experiments._runs import states, traces
from powergrad_optax.experiments._runs.programs import exportable
from powergrad_optax.experiments._runs.traces import Trace
from powergrad_optax.experiments._sweep.objective import Objective
from powergrad_optax.experiments._sweep.request import Request

_COUNT = jax.ShapeDtypeStruct((), np.int32)


@exportable
class Seen(NamedTuple):
    """The latest point of a run, which stops changing when the run ends."""

    point: list[Any]
    value: Any
    before: Any  # How many points came before the one that ended it.


@exportable
class RunState(NamedTuple):
    """What one run carries from step to step. The lists hold a pytree's leaves."""

    keywords: dict[str, Any]
    params: list[Any]
    state: list[Any]  # With random keys as their data, which NumPy can hold.
    latest: Seen
    at_target: Seen | None  # If runs go on past the target, what would have been kept.


@exportable
class Shared(NamedTuple):
    last: Any  # The most updates that a run may take.
    target: Any
    args: list[Any]


class Rule(NamedTuple):
    start: Trace  # run -> the same with its first state
    step: Trace  # (run, t, shared) -> (run, None). It looks at point t, and steps on.

    @property
    def run(self) -> RunState:
        return self.step.arguments[0]


def trace_rule(
    factory: Callable[..., optax.GradientTransformation],
    keywords: dict[str, jax.ShapeDtypeStruct],
    objective: Objective,
    request: Request,
) -> Rule:
    point, args = objective.value_and_grad.arguments
    value, leaves = objective.value_and_grad.result[0], jax.tree.leaves(point)

    def init(keywords: dict[str, Any], params: list[Any]) -> optax.OptState:
        return factory(**keywords).init(_unpack(params, point))

    like = states.optimizer_state(init, keywords, leaves)
    state = traces.trace(_pack, like).result
    seen = Seen(leaves, traces.strong_shapes(value), _COUNT)
    run = RunState(
        keywords, leaves, state, seen, None if request.stop_at_target else seen
    )
    shared = Shared(_COUNT, seen.value, jax.tree.leaves(args))
    body = functools.partial(_step, factory, objective, request.watch, like)
    step = states.trace_step(body, run, _COUNT, shared)
    run = step.arguments[0]

    def start(fresh: RunState) -> RunState:
        state = _pack(init(fresh.keywords, fresh.params))
        return fresh._replace(state=states.cast(state, run.state))

    return Rule(traces.trace(start, run), step)


def _step(
    factory: Callable[..., optax.GradientTransformation],
    objective: Objective,
    watch: Callable[[optax.OptState, Any], Any],
    like: optax.OptState,
    run: RunState,
    t: jax.Array,
    shared: Shared,
) -> tuple[RunState, None]:
    """A run that has ended keeps its last point in `params`, and goes nowhere else."""
    given, state = objective.value_and_grad.arguments, _unpack(run.state, like)
    params, args = _unpack(run.params, given[0]), _unpack(shared.args, given[1])
    point = jax.tree.leaves(watch(state, params))
    looks_ahead = any(a is not b for a, b in zip(point, run.params, strict=True))
    if looks_ahead:
        point = _where(lax.eq(run.latest.before, t), point, run.params)
        value = objective.function(_unpack(point, given[0]), args)
        run, goes_on = _look(run, t, point, value, shared)
        params = _unpack(_where(goes_on, run.params, point), given[0])
        value, grad = traces.call(objective.value_and_grad, params, args)
    else:
        value, grad = traces.call(objective.value_and_grad, params, args)
        run, goes_on = _look(run, t, point, value, shared)

    # A run that has ended gets a flat function, on which a line search stops at once,
    # and the objective is not evaluated anywhere but where the run is.
    def value_fn(other: Any) -> jax.Array:
        other = optax.tree.where(goes_on, other, params)
        return jnp.where(goes_on, objective.function(other, args), 0)

    flat = jax.tree.map(lambda x: jnp.where(goes_on, x, 0), (value, grad))
    updates, state = optax.with_extra_args_support(factory(**run.keywords)).update(
        grad, state, params, value=flat[0], grad=flat[1], value_fn=value_fn
    )
    if jax.tree.structure(state) != jax.tree.structure(like):
        raise TypeError("its state changes its structure in a step.")
    moved = jax.tree.leaves(optax.apply_updates(params, updates))
    return run._replace(params=_where(goes_on, moved, point), state=_pack(state)), None


def _look(
    run: RunState, t: jax.Array, point: list[Any], value: jax.Array, shared: Shared
) -> tuple[RunState, jax.Array]:
    """Notes the point after `t` updates, and says whether the run goes on from it."""
    if run.at_target is None:
        run = run._replace(latest=_see(run.latest, t, point, value, shared.target))
    else:
        kept = _where(lax.eq(run.at_target.before, t), point, run.at_target.point)
        run = run._replace(
            latest=_see(run.latest, t, point, value, None),
            at_target=_see(run.at_target, t, kept, value, shared.target),
        )
    return run, lax.bitwise_and(lax.gt(run.latest.before, t), lax.lt(t, shared.last))


def _see(seen: Seen, t: jax.Array, point: list[Any], value: Any, target: Any) -> Seen:
    """Counts the point if the run has come this far, and does not end at it."""
    is_live = lax.eq(seen.before, t)
    value = lax.select(is_live, value, seen.value)
    if target is not None:
        is_live = lax.bitwise_and(is_live, lax.ge(value, target))
    for x in value, *point:
        is_finite = lax.reduce_and(lax.is_finite(x), range(x.ndim))
        is_live = lax.bitwise_and(is_live, is_finite)
    before = lax.add(seen.before, lax.convert_element_type(is_live, np.int32))
    return Seen(point, value, before)


def _where(condition: Any, yes: Sequence[Any], no: Sequence[Any]) -> list[Any]:
    return [lax.select(condition, a, b) for a, b in zip(yes, no, strict=True)]


def _pack(tree: Any) -> list[Any]:
    leaves = jax.tree.leaves(tree)
    return [jax.random.key_data(x) if traces.is_key(x) else x for x in leaves]


def _unpack(leaves: Sequence[Any], like: Any) -> Any:
    def restore(x: Any, kind: jax.ShapeDtypeStruct) -> Any:
        if traces.is_key(x) or not traces.is_key(kind):
            return x
        impl = jax.random.key_impl(jnp.zeros((), kind.dtype))
        return jax.random.wrap_key_data(x, impl=impl)

    kinds, structure = jax.tree.flatten(like)
    return structure.unflatten(map(restore, leaves, kinds))
