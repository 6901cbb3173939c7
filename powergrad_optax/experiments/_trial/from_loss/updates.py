"""Traces what one optimizer does in a run of `trial`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from powergrad_optax import eval_params
from powergrad_optax.experiments._runs import states, traces
from powergrad_optax.experiments._runs.traces import Trace
from powergrad_optax.experiments._trial.from_loss.model import Arrays, Model
from powergrad_optax.experiments._trial.optimizers import Factory

Carry = tuple[Arrays, optax.OptState]


class Optimizer(NamedTuple):
    init: Trace  # (trained, rate) -> state
    step: Trace  # (carry, where, rate) -> carry, loss
    point: Trace | None  # (trained, state) -> what to evaluate, if not `trained`.


def trace_optimizer(
    name: str,
    factory: Factory,
    schedule: Callable[[Any], optax.ScalarOrSchedule],
    rate: np.ndarray,
    model: Model,
    loss: Callable[..., tuple[jax.Array, Arrays]],
    gradient: Trace,
) -> Optimizer:
    as_tree, (arrays, where) = model.structure.unflatten, gradient.arguments

    def build(rate: jax.Array) -> optax.GradientTransformationExtraArgs:
        tx = factory(learning_rate=schedule(rate))
        if not (hasattr(tx, "init") and hasattr(tx, "update")):
            raise TypeError(f"it returned a {type(tx).__name__}, not an optimizer.")
        return optax.with_extra_args_support(tx)

    def init(trained: list[jax.Array], rate: jax.Array) -> optax.OptState:
        return build(rate).init(as_tree(trained))

    def step(carry: Carry, where: Any, rate: jax.Array) -> tuple[Carry, jax.Array]:
        arrays, state = carry

        def value_fn(params: optax.Params) -> jax.Array:
            return loss(arrays._replace(trained=jax.tree.leaves(params)), where)[0]

        after, (value, grad) = traces.call(gradient, arrays, where)
        params, grad = as_tree(after.trained), as_tree(grad)
        updates, state = build(rate).update(
            grad, state, params, value=value, grad=grad, value_fn=value_fn
        )
        trained = jax.tree.leaves(optax.apply_updates(params, updates))
        return (after._replace(trained=trained), state), value

    try:
        state = states.optimizer_state(init, arrays.trained, rate)
        stepped = states.trace_step(step, (arrays, state), where, rate)
        _, state = stepped.arguments[0]
        first = traces.trace(
            lambda *a: states.cast(init(*a), state), arrays.trained, rate
        )
        point = traces.trace(functools.partial(_point, model), arrays.trained, state)
    except Exception as error:
        kind = (
            TypeError if isinstance(error, TypeError | AttributeError) else ValueError
        )
        raise kind(
            f"optimizers[{name!r}], called as factory(learning_rate=schedule), does not"
            f" work on this model: {error}\nIf it takes only a number, pass"
            " schedule=lambda rate, steps: rate. An optimizer that needs a loop of its"
            " own can be compared with trial_loop."
        ) from error
    return Optimizer(first, stepped, None if point.result is None else point)


def _point(
    model: Model, trained: list[jax.Array], state: optax.OptState
) -> list[jax.Array] | None:
    """Where the optimizer means its parameters to be evaluated, if elsewhere."""
    params = model.structure.unflatten(trained)
    point = jax.tree.leaves(eval_params(state, params))
    return None if all(a is b for a, b in zip(point, trained, strict=True)) else point
