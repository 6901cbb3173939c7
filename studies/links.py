"""Links of a chain that several studies compare with the power."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax

import powergrad_optax as pg

Transformation = optax.GradientTransformation
Factory = Callable[..., Transformation]


def behind(first: Transformation, factory: Factory) -> Factory:
    return lambda learning_rate: optax.chain(first, factory(learning_rate))


def with_norm(tree: optax.Updates, norm: Any) -> optax.Updates:
    """Rescales to a global norm. A tree of zeros stays as it is."""
    present = optax.tree.norm(tree)
    return optax.tree.scale(norm / jnp.where(present == 0, 1, present), tree)


def normalise() -> Transformation:
    return optax.stateless(lambda gradient, params: with_norm(gradient, 1))


def after_momentum(
    learning_rate: optax.ScalarOrSchedule,
    H: float,
    weight_decay: float = 0.0,
) -> Transformation:
    return optax.chain(
        optax.trace(0.9, nesterov=True),
        pg.power_gradient(H),
        optax.add_decayed_weights(weight_decay),
        optax.scale_by_learning_rate(learning_rate),
    )
