"""`h_soap`: the power, taken along the steep and flat directions that SOAP learns."""

from typing import Any

import chex
import optax

from powergrad_optax._optimizers.links import chain, decay_weights, descend
from powergrad_optax._soap import soap_link


def h_soap(
    learning_rate: optax.ScalarOrSchedule,
    H: optax.ScalarOrSchedule = -0.5,
    *,
    b1: chex.Numeric = 0.95,
    b2: chex.Numeric = 0.95,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    nesterov: bool = True,
    matrices: Any = None,
    precondition_frequency: int | None = None,
    max_precond_dim: int | None = None,
    mask: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """SOAP with an exponent and Nesterov's momentum, for any tree of arrays.

    SOAP learns a basis for each axis of each leaf, and runs Adam in those bases. A
    negative H moves some of each step from the steep directions to the flat ones.
    This chains `scale_by_soap`, which has the rule, with the weight decay and the rate.

    Args:
        learning_rate: A number or a schedule. It should decay, since the length of a
            step does not depend on the gradient's.
        H: The exponent, in [-1, 1], a number or a schedule. 0 gives SOAP's step, 1
            follows the momentum, and below 0 the flat directions get the longer steps.
        b1: The decay of the momentum, in [0, 1).
        b2: The decay of Adam's second moment, and of the averages that give the
            bases, in [0, 1).
        weight_decay: A number or a schedule. It is decoupled, as in `optax.adamw`.
        nesterov: As in `scale_by_soap`.
        matrices: As in `scale_by_soap`. Pass it if your model scans its layers.
        precondition_frequency: As in `scale_by_soap`.
        max_precond_dim: As in `scale_by_soap`.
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
        -0.100 -0.100 -0.151

    References:
        Vyas et al., [SOAP](https://arxiv.org/abs/2409.11321), 2024.
    """
    sizes = precondition_frequency, max_precond_dim
    return chain(
        soap_link(H, b1, b2, nesterov, matrices, *sizes),
        decay_weights(weight_decay, mask),
        descend(learning_rate),
    )
