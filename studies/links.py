"""Links of a chain that several studies compare with the power."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax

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
