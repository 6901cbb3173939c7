"""`power_step`: the power of a number, taken after the momentum."""

from typing import Any

import chex
import optax

from powergrad_optax._elementwise import power_gradient
from powergrad_optax._optimizers.links import chain, decay_weights, descend
from powergrad_optax._optimizers.momentum import trace


def power_step(
    learning_rate: optax.ScalarOrSchedule,
    H: optax.ScalarOrSchedule = 0.1,
    momentum: chex.Numeric = 0.9,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    *,
    nesterov: bool = True,
    mask: Any = None,
    momentum_dtype: Any = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Momentum and then the power of each component, with half of Adam's state.

    $$m \leftarrow \mu m + g, \quad u = g + \mu m, \quad
    \theta \leftarrow \theta - \eta \left(\operatorname{sign}(u)\,|u|^H
    + \lambda \theta\right)$$

    Args:
        learning_rate: η, a number or a schedule.
        H: The exponent, ≥ 0, a number or a schedule.
        momentum: μ, in [0, 1).
        weight_decay: λ, a number or a schedule.
        nesterov: If false, u is m, as in Lu et al.
        mask: Which leaves decay, as in `optax.adamw`. By default all do.
        momentum_dtype: As in `h_muon`.

    Returns:
        The optimizer.

    Examples:
        >>> import jax.numpy as jnp, powergrad_optax as pg
        >>> tx = pg.power_step(0.1, momentum_dtype=jnp.int8)
        >>> grads = jnp.array([100.0, -0.01, 0.0])
        >>> print(*(f"{u + 0:.2f}" for u in tx.update(grads, tx.init(grads))[0]))
        -0.17 0.07 0.00

    References:
        Lu et al., [PowerStep](https://arxiv.org/abs/2605.10335), 2026.
    """
    return chain(
        trace(momentum, nesterov, momentum_dtype),
        power_gradient(H),
        decay_weights(weight_decay, mask),
        descend(learning_rate),
    )
