"""The paper's AMSGrad rule, which is not `optax.amsgrad`."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax


def scale_by_paper_amsgrad(
    b1: chex.Numeric,
    b2: chex.Numeric,
    eps: chex.Numeric,
    eps_root: chex.Numeric,
    mu_dtype: Any,
) -> optax.GradientTransformation:
    """Adam that divides by the larger of the last two uncorrected second moments."""

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, optax.ScaleByAdamState]:
        count = optax.safe_increment(state.count)
        mu = optax.tree.update_moment(updates, state.mu, b1, 1)
        nu = optax.tree.update_moment_per_elem_norm(updates, state.nu, b2, 2)
        updates = jax.tree.map(
            lambda m, s, last: m / (jnp.sqrt(_larger(s, last) + eps_root) + eps),
            optax.tree.bias_correction(mu, b1, count),
            nu,
            state.nu,
        )
        return updates, optax.ScaleByAdamState(count, optax.tree.cast(mu, mu_dtype), nu)

    return optax.GradientTransformation(
        optax.scale_by_adam(mu_dtype=mu_dtype).init, update
    )


def _larger(a: jax.Array, b: jax.Array) -> jax.Array:
    # Optax stores the second moment of a complex parameter in a complex array.
    return jnp.maximum(a.real, b.real)
