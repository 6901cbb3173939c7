"""The links that the optimizers' chains share."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from powergrad_optax import _checks, _precision, _trees


def descend(learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    if not callable(learning_rate):
        learning_rate = _checks.finite("learning_rate", learning_rate)
    return optax.scale_by_learning_rate(learning_rate)


def decay_weights(
    weight_decay: optax.ScalarOrSchedule, mask: Any = None
) -> optax.GradientTransformation:
    """Unlike Optax's, it needs no parameters at 0, and its mask keeps no state and
    allows gradients of `None`. A schedule keeps a count."""
    # `optax.inject_hyperparams` takes any function for a schedule. It calls
    # `mask(count)`, and passes us the result, which is often one boolean.
    was_called = isinstance(mask, bool) and isinstance(weight_decay, jax.Array)
    if was_called or isinstance(mask, str):
        raise TypeError(
            "mask must be a tree of booleans, or a function that returns one, got"
            f' {mask!r}. Under optax.inject_hyperparams, pass static_args="mask".'
        )

    def decay(updates: optax.Updates, params: Any, rate: Any) -> optax.Updates:
        if params is None:
            raise ValueError(
                "weight_decay needs the parameters: call update(grads, state, params)."
            )

        def add(g: Any, p: Any, is_chosen: Any) -> Any:
            return g + rate * _trees.widen(p) if g is not None and is_chosen else g

        chosen = _read_mask(mask, params)
        return jax.tree.map(add, updates, params, chosen, is_leaf=_trees.is_frozen)

    if not callable(weight_decay):
        rate = _checks.non_negative("weight_decay", weight_decay)
        if isinstance(rate, float) and rate == 0:
            return optax.identity()
        return optax.stateless(lambda updates, params: decay(updates, params, rate))

    def init(params: optax.Params) -> optax.ScaleByScheduleState:
        return optax.ScaleByScheduleState(count=jnp.zeros([], jnp.int32))

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, optax.ScaleByScheduleState]:
        rate = _checks.non_negative("weight_decay", weight_decay(state.count))
        count = optax.safe_increment(state.count)
        return decay(updates, params, rate), optax.ScaleByScheduleState(count)

    return optax.GradientTransformation(init, update)


def _read_mask(mask: Any, params: optax.Params) -> Any:
    """Whether each leaf is chosen."""
    # A mask that is shaped like an Equinox model is callable too.
    if callable(mask) and all(map(callable, jax.tree.leaves(mask))):
        mask = mask(params)
    try:
        return jax.tree.broadcast(True if mask is None else mask, params)
    except ValueError as error:
        raise ValueError(
            "mask must be a tree of booleans like the parameters, or a function that"
            f" returns one. {error}"
        ) from None


def chain(
    *transforms: optax.GradientTransformation, integer_state: bool = False
) -> optax.GradientTransformationExtraArgs:
    """`optax.chain`, with its state and arithmetic in float32 or wider."""
    return _precision.in_float32(optax.chain(*transforms), integer_state=integer_state)
