"""Small networks with their fields' initialisations, and the data that they fit."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image

Layers = list[tuple[jax.Array, jax.Array]]


class Workload(NamedTuple):
    """The arguments of `trial`."""

    loss: Callable[[Any, Any, Any], jax.Array]
    init: Callable[[jax.Array], Any]
    data: Any
    evaluate: Callable[[Any], jax.Array] | None = None
    metrics: Callable[[Any], dict[str, jax.Array]] | None = None


def glorot(*widths: int) -> Callable[[jax.Array], Layers]:
    """Uniform weights with Glorot's variance, and biases of zero."""
    pairs = itertools.pairwise(widths)
    return _uniform(widths, [(np.sqrt(6 / (m + n)), 0) for m, n in pairs])


def siren(*widths: int) -> Callable[[jax.Array], Layers]:
    """The initialisation of Sitzmann et al. for the activation sin(30x)."""
    weights = [1 / widths[0], *(np.sqrt(6 / m) / 30 for m in widths[1:-1])]
    biases = [m**-0.5 for m in widths[:-1]]
    return _uniform(widths, list(zip(weights, biases, strict=True)))


def _uniform(
    widths: Sequence[int], bounds: Sequence[tuple[float, float]]
) -> Callable[[jax.Array], Layers]:
    shapes = [(m + 1, n) for m, n in itertools.pairwise(widths)]
    ends = np.cumsum([m * n for m, n in shapes])

    def init(key: jax.Array) -> Layers:
        # One draw compiles much faster than one for each array.
        parts = jnp.split(jax.random.uniform(key, (ends[-1],), minval=-1), ends[:-1])
        blocks = map(jnp.reshape, parts, shapes)
        return [
            (float(w) * x[:-1], float(b) * x[-1])
            for x, (w, b) in zip(blocks, bounds, strict=True)
        ]

    return init


def mlp(layers: Layers, x: Any, activation: Callable = jnp.tanh) -> jax.Array:
    for weights, bias in layers[:-1]:
        x = activation(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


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


def relative_error(found: jax.Array, truth: np.ndarray) -> jax.Array:
    return jnp.linalg.norm(found - truth) / np.linalg.norm(truth)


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
