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


def muon(
    learning_rate: optax.Schedule,
    matrices: Any,
    momentum: Any = 0.95,
    weight_decay: Any = 0.0,
    adam_scale: Any = 1.0,
    b2: Any = 0.99,
    ns_steps: int = 5,
    decay_all: bool = True,
) -> Transformation:
    """Optax's Muon on the matrices that `h_muon` gets, with steps of Adam's size."""

    def build(params: optax.Params) -> Transformation:
        axes = matrices(params)
        return optax.contrib.muon(
            learning_rate,
            beta=momentum,
            weight_decay=weight_decay,
            ns_steps=ns_steps,
            adam_learning_rate=lambda count: adam_scale * learning_rate(count),
            adam_weight_decay=weight_decay * decay_all,
            adam_b2=b2,
            consistent_rms=0.2,
            muon_weight_dimension_numbers=lambda _: axes,
        )

    return Transformation(
        lambda params: build(params).init(params),
        lambda grads, state, params: build(params).update(grads, state, params),
    )
