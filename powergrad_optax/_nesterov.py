"""The paper's Nesterov rule, whose velocity includes the learning rate."""

from typing import Any, NamedTuple

import chex
import optax

from powergrad_optax import _checks, _states, _trees


class NesterovState(NamedTuple):
    """`params` minus θ: the paper's -γv, which is all that θ and the next v need."""

    lookahead: optax.Updates


def nesterov(momentum: chex.Numeric) -> optax.GradientTransformation:
    """Turns steps -ηh into moves of the look-ahead point θ - γv."""
    momentum = _checks.decay("momentum", momentum)

    def init(params: optax.Params) -> NesterovState:
        return NesterovState(optax.tree.zeros_like(params))

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, NesterovState]:
        lookahead = optax.tree.scale(momentum, optax.tree.add(state.lookahead, updates))
        return optax.tree.add(updates, lookahead), NesterovState(lookahead)

    return _trees.skip_frozen(optax.GradientTransformation(init, update), "lookahead")


def eval_params(state: optax.OptState, params: Any) -> Any:
    """Returns the point to evaluate or keep.

    Under `h_nag`, `params` hold the look-ahead point θ - γv, where the next gradient
    is taken, and this recovers θ. Other optimizers' parameters come back unchanged.

    The state records the look-ahead as `h_nag` emitted it, so whatever changes the
    update must come before `h_nag`. Only `optax.contrib.reduce_on_plateau`, whose
    state holds its factor, may come after.

    Args:
        state: An optimizer state, which may be wrapped, masked or copied to the host.
        params: The parameters that go with it.

    Returns:
        A tree like `params`.

    Raises:
        ValueError: If the state was made for another tree, or shows that the update
            was rescaled after `h_nag`. If it only may have been, this warns.

    Examples:
        >>> import jax.numpy as jnp, optax, powergrad_optax as pg
        >>> tx, params = pg.h_nag(0.25, momentum=0.5), jnp.array(4.0)
        >>> updates, state = tx.update(jnp.array(4.0), tx.init(params))
        >>> params = optax.apply_updates(params, updates)
        >>> print(params, pg.eval_params(state, params))
        3.25 3.5
    """
    for found in _states.find(state, NesterovState, params):
        factor = _states.later_factor(found, "h_nag")
        params = _states.step_back(params, found.state.lookahead, factor)
    return params
