"""Small networks with their fields' initialisations, and the data that they fit."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image

import powergrad_optax as pg

Layers = list[tuple[jax.Array, jax.Array]]


def glorot(*widths: int) -> Callable[[jax.Array], Layers]:
    """Uniform weights with Glorot's variance, and biases of zero."""
    shapes = list(itertools.pairwise(widths))
    ends = np.cumsum([m * n for m, n in shapes])

    def init(key: jax.Array) -> Layers:
        # One draw compiles much faster than one for each array.
        parts = jnp.split(jax.random.uniform(key, (ends[-1],), minval=-1), ends[:-1])
        blocks = map(jnp.reshape, parts, shapes)
        return [(x * (6 / sum(x.shape)) ** 0.5, jnp.zeros(x.shape[1])) for x in blocks]

    return init


def mlp(layers: Layers, x: Any, activation: Callable = jnp.tanh) -> jax.Array:
    x = x.T  # With a column for each example, narrow layers are twice as fast on CPU.
    for weights, bias in layers[:-1]:
        x = activation(weights.T @ x + bias[:, None])
    return x.T @ layers[-1][0] + layers[-1][1]


def find_matrices(
    apply: Callable, init: Callable, inputs: Any, rules: Any = None
) -> Any:
    shapes = jax.eval_shape(init, jax.random.key(0))
    return pg.find_matrices(apply, shapes, inputs, rules=rules)


def derivatives(f: Callable, x: Any, direction: Any) -> tuple[jax.Array, ...]:
    """`f` at each row of `x`, and its first two derivatives along `direction`."""
    tangent = jnp.broadcast_to(jnp.asarray(direction, x.dtype), x.shape)
    (value, first), (_, second) = jax.jvp(
        lambda x: jax.jvp(f, (x,), (tangent,)), (x,), (tangent,)
    )
    return value, first, second


def squared_error(predict: Callable[[Any, Any], jax.Array]) -> Callable:
    return lambda params, batch, key: jnp.mean(
        (predict(params, batch[0]) - batch[1]) ** 2
    )


def field_error(layers: Layers, batch: Any, key: Any) -> jax.Array:
    """Of a photograph's neural field: ReLUs on Fourier features, and a sigmoid."""
    colours = jax.nn.sigmoid(mlp(layers, batch[0], jax.nn.relu))
    return jnp.mean((colours - batch[1]) ** 2)


def relative_error(found: jax.Array, truth: np.ndarray) -> jax.Array:
    return jnp.linalg.norm(found - truth) / jnp.linalg.norm(truth)


def grid(size: int) -> np.ndarray:
    """The centres of the pixels of the unit square, as rows."""
    return np.float32((np.indices((size, size)).reshape(2, -1).T + 0.5) / size)


def fourier_features(x: np.ndarray, count: int, scale: float) -> np.ndarray:
    """The Gaussian random features of Tancik et al."""
    angles = x @ np.random.RandomState(0).normal(0, 2 * np.pi * scale, (2, count))
    return np.float32(np.hstack([np.sin(angles), np.cos(angles)]))


def shrink(image: np.ndarray, size: int) -> np.ndarray:
    """The central square at a lower resolution, as rows of pixels."""
    height, width = image.shape[:2]
    side = min(height, width)
    square = image[(height - side) // 2 :, (width - side) // 2 :][:side, :side]
    small = Image.fromarray(square).resize((size, size), Image.Resampling.LANCZOS)
    return np.float32(small).reshape(size * size, -1)


def standardise(x: np.ndarray) -> np.ndarray:
    return np.float32((x - x.mean(0)) / x.std(0))
