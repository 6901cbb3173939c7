"""The checks that the Adam family shares, around either of its two rules."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.core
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
    """Builds `rule` with checked arguments and an `eps` that cannot underflow."""
    b1, b2 = _checks.decay("b1", b1), _checks.decay("b2", b2)
    eps = _checks.non_negative("eps", eps)
    eps_root = _checks.non_negative("eps_root", eps_root)
    mu_dtype = _checks.state_dtype("mu_dtype", mu_dtype, jnp.complexfloating)

    def init(params: optax.Params) -> optax.OptState:
        _checks.can_hold("mu_dtype", mu_dtype, params)
        return rule(b1, b2, eps, eps_root, mu_dtype).init(params)

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, optax.OptState]:
        tx = rule(b1, b2, _usable_eps(eps, state.nu), eps_root, mu_dtype)
        return tx.update(updates, state, params)

    return _trees.skip_frozen(optax.GradientTransformation(init, update), "mu", "nu")


def _usable_eps(eps: _checks.Scalar, moments: optax.Updates) -> _checks.Scalar:
    """In float16 the default rounds to 0, and a zero gradient would step by 0/0."""
    dtypes = {jnp.result_type(eps, s) for s in jax.tree.leaves(moments)}
    dtype = max(dtypes, key=_tiny, default=jnp.float32)
    tiny = _tiny(dtype)
    if tiny <= _tiny(jnp.float32):
        return eps
    if isinstance(eps, jax.core.Tracer):
        return jnp.maximum(eps, tiny)  # A traced value cannot raise.
    if eps < tiny:
        raise ValueError(
            f"eps={eps} underflows in {dtype}, the dtype of the moments. Use"
            f" eps >= {tiny}, or keep the parameters in float32 or bfloat16."
        )
    return eps


def _tiny(dtype: Any) -> float:
    return float(jnp.finfo(dtype).tiny)
