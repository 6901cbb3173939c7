"""The paper's Nesterov rule, whose velocity includes the learning rate."""

from typing import Any, NamedTuple

import chex
import optax

from powergrad_optax import _checks, _trees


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

    live = _trees.skip_frozen(optax.GradientTransformation(init, update), "lookahead")
    # A stored state may be in half precision.
    return optax.GradientTransformation(
        init,
        lambda updates, state, params=None: live.update(updates, _trees.widen(state)),
    )
