"""The networks, each sized to train in a few seconds on one core."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from studies.networks.data import CONTEXT


def pixels(images: jax.Array) -> jax.Array:
    # Fashion-MNIST's mean and standard deviation.
    return (images.astype(jnp.float32) - 72.9) / 90.0


def perceptron(
    widths: list[int], activation: Callable[..., jax.Array], gain: float, rngs: nnx.Rngs
) -> nnx.Module:
    """`gain` multiplies Flax's initial weights."""
    init = nnx.initializers.variance_scaling(gain**2, "fan_in", "truncated_normal")
    layers = [lambda x: pixels(x).reshape(len(x), -1)]
    for inputs, outputs in itertools.pairwise([28 * 28, *widths]):
        layers += [nnx.Linear(inputs, outputs, kernel_init=init, rngs=rngs), activation]
    return nnx.Sequential(*layers[:-1])


def mlp(classes: int, rngs: nnx.Rngs) -> nnx.Module:
    return perceptron([64, 64, classes], nnx.relu, 1, rngs)


def sigmoid(classes: int, rngs: nnx.Rngs) -> nnx.Module:
    """A sigmoid's slope is at most ¼, so gradients vanish unless the gain is 4."""
    return perceptron([32] * 5 + [classes], nnx.sigmoid, 4, rngs)


def patches(x: jax.Array, size: int) -> jax.Array:
    """Square patches at a stride of 2, on which a linear layer is a convolution.

    At this scale, XLA's own convolution on CPU takes several times as long.
    """
    span = x.shape[1] - size + 1
    shifts = itertools.product(range(size), repeat=2)
    cuts = (((0, i, j, 0), (len(x), i + span, j + span, x.shape[3])) for i, j in shifts)
    return jnp.concatenate([jax.lax.slice(x, *cut, (1, 2, 2, 1)) for cut in cuts], -1)


class Head(nnx.Module):
    """A linear layer under a name that tells `matrix_axes` what it is."""

    def __init__(self, inputs: int, outputs: int, **options: Any) -> None:
        self.head = nnx.Linear(inputs, outputs, **options)

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.head(x)


def cnn(classes: int, rngs: nnx.Rngs) -> nnx.Module:
    return nnx.Sequential(
        lambda x: patches(pixels(x)[..., None], 4),
        nnx.Linear(4 * 4, 8, rngs=rngs),
        nnx.relu,
        lambda x: patches(x, 3),
        nnx.Linear(3 * 3 * 8, 16, rngs=rngs),
        nnx.relu,
        lambda x: x.reshape(len(x), -1),
        nnx.Linear(6 * 6 * 16, 32, rngs=rngs),
        nnx.relu,
        Head(32, classes, rngs=rngs),
    )


# GPT-2's initial weights.
_SMALL = nnx.initializers.normal(0.02)


class Block(nnx.Module):
    def __init__(self, width: int, rngs: nnx.Rngs) -> None:
        self.norm = nnx.LayerNorm(width, rngs=rngs)
        self.attention = nnx.MultiHeadAttention(
            2, width, use_bias=False, decode=False, kernel_init=_SMALL, rngs=rngs
        )
        self.feed = nnx.Sequential(
            nnx.LayerNorm(width, rngs=rngs),
            nnx.Linear(width, 4 * width, kernel_init=_SMALL, rngs=rngs),
            nnx.relu,
            nnx.Linear(4 * width, width, kernel_init=_SMALL, rngs=rngs),
        )

    def __call__(self, x: jax.Array) -> jax.Array:
        x += self.attention(self.norm(x), mask=jnp.tri(CONTEXT, dtype=bool)[None, None])
        return x + self.feed(x)


class Embedding(nnx.Module):
    def __init__(self, classes: int, width: int, rngs: nnx.Rngs) -> None:
        self.characters = nnx.Embed(classes, width, embedding_init=_SMALL, rngs=rngs)
        self.positions = nnx.Embed(CONTEXT, width, embedding_init=_SMALL, rngs=rngs)

    def __call__(self, codes: jax.Array) -> jax.Array:
        return self.characters(codes) + self.positions(jnp.arange(CONTEXT))


def transformer(classes: int, rngs: nnx.Rngs, width: int = 64) -> nnx.Module:
    return nnx.Sequential(
        Embedding(classes, width, rngs),
        Block(width, rngs),
        Block(width, rngs),
        nnx.LayerNorm(width, rngs=rngs),
        Head(width, classes, kernel_init=_SMALL, rngs=rngs),
    )
