"""An optimizer that reads its peak rate from its state, so that runs share programs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

_NEEDS_A_NUMBER = (
    "With rate_in_state=True, the schedule and the factory must take a traced rate and"
    " give an Optax optimizer. Leave rate_in_state out, or let the rate multiply a"
    " schedule that peaks at 1, as in schedule=lambda rate, steps: lambda count: rate *"
    " optax.warmup_cosine_decay_schedule(0, 1, steps // 20, steps)(count)."
)

HINT = (
    "With rate_in_state=True the rate is part of the optimizer's state, so a loop must"
    " reset that state with tx.init, and not with zeros."
)


class RateState(NamedTuple):
    rate: jax.Array
    inner_state: optax.OptState

    @property
    def opt_state(self) -> optax.OptState:
        """This name tells `eval_params` that the update is passed on."""
        return self.inner_state


def with_rate_in_state(build: Callable[[Any], Any], rate: float) -> Any:
    """Unlike that of `optax.inject_hyperparams`, its rate promotes as a float does."""

    def init(params: optax.Params) -> RateState:
        return RateState(jnp.asarray(rate), build(rate).init(params))

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> Any:
        # A loop that has zeroed its state must not go on unseen at a rate of 0.
        kept = jnp.where(state.rate > 0, state.rate, jnp.nan)
        try:
            tx = optax.with_extra_args_support(build(kept))
            updates, inner = tx.update(updates, state.inner_state, params, **extra)
        except jax.errors.JAXTypeError as error:
            raise TypeError(_NEEDS_A_NUMBER) from error
        return updates, RateState(state.rate, inner)

    def try_to_build(traced_rate: jax.Array) -> None:
        optax.with_extra_args_support(build(traced_rate))

    try:
        jax.eval_shape(try_to_build, rate)
    except Exception as error:
        raise TypeError(f"{_NEEDS_A_NUMBER} The error was: {error}") from error
    return optax.GradientTransformationExtraArgs(init, update)
