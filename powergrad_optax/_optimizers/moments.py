"""The checks that the Adam family shares, around either of its two rules."""

from collections.abc import Callable
from typing import Any

import chex
import jax.numpy as jnp
import optax

from powergrad_optax import _checks, _trees


def scale_by_moments(
    rule: Callable[..., optax.GradientTransformation],
    b1: chex.Numeric,
    b2: chex.Numeric,
    eps: chex.Numeric,
    eps_root: chex.Numeric,
    mu_dtype: Any,
) -> optax.GradientTransformation:
    """Builds `rule` with checked arguments."""
    b1, b2 = _checks.decay("b1", b1), _checks.decay("b2", b2)
    eps = _checks.unrounded("eps", _checks.non_negative("eps", eps))
    eps_root = _checks.non_negative("eps_root", eps_root)
    mu_dtype = _checks.state_dtype("mu_dtype", mu_dtype, jnp.complexfloating)
    tx = rule(b1, b2, eps, eps_root, mu_dtype)
    live = _trees.skip_frozen(tx, "mu", "nu")

    def init(params: optax.Params) -> optax.OptState:
        _checks.can_hold("mu_dtype", mu_dtype, params)
        return tx.init(params)

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, optax.OptState]:
        # A stored state may be in half precision.
        mu = _trees.widen(state.mu) if mu_dtype is None else state.mu
        wide = state._replace(mu=mu, nu=_trees.widen(state.nu))
        return live.update(updates, wide, params)

    return optax.GradientTransformation(init, update)
