"""Errors of the power in units in the last place (ulp). The tests use them too."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike


def exact(x: ArrayLike, H: float) -> np.ndarray:
    x = np.asarray(x).astype(np.float64)
    with np.errstate(over="ignore"):
        return np.sign(x) * np.abs(x) ** float(np.float32(H))


def ulps(got: jax.Array, want: np.ndarray) -> float:
    """The worst error, over the elements whose result `got`'s dtype can hold."""
    info = jnp.finfo(got.dtype)
    lowest = 0 if got.dtype == jnp.float16 else float(info.tiny)
    held = (abs(want) >= lowest) & (abs(want) <= float(info.max))
    got, want = np.asarray(got).astype(np.float64)[held], want[held]
    exponent = np.frexp(np.maximum(abs(want), float(info.tiny)))[1] - 1
    return np.max(abs(got - want) / 2.0 ** (exponent - info.nmant))


@functools.cache
def random_normals() -> np.ndarray:
    """Float32s of every size but the subnormal ones, and many near 1."""
    bits = np.random.default_rng(0).integers(1 << 23, 255 << 23, 1 << 18, np.int32)
    return np.concatenate([bits.view("f"), np.linspace(-2, 2, 1 << 18, dtype="f")])
