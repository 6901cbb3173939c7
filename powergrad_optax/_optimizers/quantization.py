"""An array as 8-bit codes of its own shape, with a scale for each slice."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_LARGEST_CODE = 127
# The fewest values that share a float32 scale, which then adds 0.1 bytes to each.
_SLICE = 40


def find_scale(x: jax.Array) -> jax.Array:
    """The largest magnitude in each slice.

    A slice is a row, a column, or the fewest trailing axes that are long enough. It
    thus stays within one matrix of a stack.
    """
    last = tuple(range(x.ndim))
    choices = last[-1:], last[-2:-1], *(last[i:] for i in reversed(last))
    fits = (axes for axes in choices if math.prod(x.shape[i] for i in axes) >= _SLICE)
    return jnp.max(jnp.abs(x), next(fits, last), keepdims=True, initial=0)


def decode(code: jax.Array, scale: jax.Array) -> jax.Array:
    return code * (scale / _LARGEST_CODE)


def encode(x: jax.Array, scale: jax.Array, count: jax.Array) -> jax.Array:
    """Rounds up or down so that the mean over the steps is right.

    Rounded to the nearest, a small code would never decay, and a small gradient
    would never move one.
    """
    # XLA may multiply by the reciprocal, and that of a huge scale would underflow.
    spacing = scale / _LARGEST_CODE
    exact = x / jnp.where(spacing == 0, 1, spacing)
    code = jnp.floor(exact + _dither(x.shape, count))
    return jnp.clip(code, -_LARGEST_CODE, _LARGEST_CODE).astype(jnp.int8)


def _dither(shape: tuple[int, ...], count: jax.Array) -> jax.Array:
    """Numbers in [0, 1) that look random in space, and spread evenly in time.

    Each is a hash of its index, plus `count` times the golden ratio. Unlike
    `jax.random`, this needs no memory of its own on a CPU.
    """
    golden = np.uint32(2**32 * (5**0.5 - 1) / 2)
    bits = jnp.zeros(shape, jnp.uint32)
    for axis in range(len(shape)):
        bits = (bits + lax.broadcasted_iota(jnp.uint32, shape, axis)) * golden
        bits = (bits ^ (bits >> 15)) * golden
    return ((bits + count.astype(jnp.uint32) * golden) >> 16).astype(
        jnp.float32
    ) / 2**16
