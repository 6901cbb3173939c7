"""`h_soap`: the power, taken along the steep and flat directions that SOAP learns."""

from typing import Any

import chex
import optax

from powergrad_optax import _checks
from powergrad_optax._optimizers.links import chain, decay_weights, descend
from powergrad_optax._soap import scale_by_soap


def h_soap(
    learning_rate: optax.ScalarOrSchedule,
    H: optax.ScalarOrSchedule = -0.5,
    b1: chex.Numeric = 0.95,
    b2: chex.Numeric = 0.95,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    *,
    precondition_frequency: int | None = None,
    max_precond_dim: int | None = None,
    mask: Any = None,
) -> optax.GradientTransformation:
    r"""SOAP with an exponent, for any tree of arrays.

    SOAP learns a basis for each axis of each leaf, and runs Adam in those bases. With
    Adam's moments $m$ and $v$, the step there is

    $$m \, w^{(H - 1)/2}, \qquad w = v + 10^{-8} \max v$$

    scaled to the length that it has at H = 0, and then rotated back. The gradient's
    scale does not matter. The first gradient only sets the bases, so its step is zero.

    Args:
        learning_rate: A number or a schedule. It should decay, since the length of a
            step does not depend on the gradient's.
        H: The exponent, in [-1, 1], a number or a schedule. 0 is SOAP, 1 follows the
            momentum, and below 0 the flat directions get the longer steps.
        b1: The decay of $m$, in [0, 1).
        b2: The decay of $v$, and of the averages that give the bases, in [0, 1).
        weight_decay: A number or a schedule. It is decoupled, as in `optax.adamw`.
        precondition_frequency: The steps between renewals of the bases, by default 10.
        max_precond_dim: The longest axis that gets a basis, by default 1024. A longer
            one keeps its coordinates.
        mask: Which leaves decay, as in `optax.adamw`. By default all do.

    Returns:
        The optimizer.

    Examples:
        >>> import jax.numpy as jnp, powergrad_optax as pg
        >>> tx = pg.h_soap(0.1)
        >>> grads = jnp.diag(jnp.array([16.0, 4.0, 1.0]))
        >>> _, state = tx.update(grads, tx.init(grads))
        >>> updates, state = tx.update(grads, state)
        >>> print(*(f"{u:.3f}" for u in jnp.diag(updates)))
        -0.038 -0.076 -0.151

    References:
        Vyas et al., [SOAP](https://arxiv.org/abs/2409.11321), 2024.
    """
    frequency = _checks.whole("precondition_frequency", precondition_frequency, 10, 1)
    longest = _checks.whole("max_precond_dim", max_precond_dim, 1024, 1)
    return chain(
        scale_by_soap(H, b1, b2, frequency, longest),
        decay_weights(weight_decay, mask),
        descend(learning_rate),
    )
