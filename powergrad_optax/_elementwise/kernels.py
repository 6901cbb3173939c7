"""The float32 arithmetic that makes the power fast on a CPU.

XLA's `pow` on CPU takes one value at a time, and these kernels vectorise. XLA also
repeats cheap operations inside every loop that reads their result, and Adam has one
for each moment. `root` is short, and is best repeated. `power` ends in a division,
which XLA counts as expensive, so it runs once and overwrites the gradient.

Neither creates an infinity or a NaN on the way to a finite result, since
`jax.debug_infs` and `jax.debug_nans` would report it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# A float32 is a sign bit, 8 bits of exponent with a bias of 127, and 23 of fraction.
_MAGNITUDE = (1 << 31) - 1
_FRACTION = (1 << 23) - 1
_SMALLEST = 1 << 23
_ONE = 127 << 23
_INFINITY = 255 << 23
_SQRT_HALF = int(np.float32(0.5**0.5).view(np.int32))
# Up to this exponent, |H·log2|x|| stays below 180.
_MILD = int(np.float32(1.4).view(np.int32))
# Between 2^23 and 2^24 floats are one apart, so n + _ORIGIN has n in its low bits.
_ORIGIN = 1.5 * 2**23
# Shifting the bits halves the logarithm, and 1.5·(127 - σ)·2^23 restores the bias.
# σ = 0.04503 centres the error of that guess at 1/√x, to within 3.5%.
_RSQRT_GUESS = round(1.5 * (127 - 0.04503) * 2**23)


def _fit(f: Callable[..., Any], degree: int, low: float, high: float) -> list[float]:
    """The interpolant at Chebyshev nodes, which is near minimax; constant first."""
    series = np.polynomial.Chebyshev.interpolate(f, degree, domain=(low, high))
    return series.convert(kind=np.polynomial.Polynomial).coef.tolist()


# The lowest degrees whose error is below the rounding error of evaluating them.
_LOG2 = _fit(lambda f: np.log2(1 + f) / f, 8, 0.5**0.5 - 1, 2**0.5 - 1)
_EXP2 = _fit(lambda r: (2**r - 1) / r, 5, -0.6, 0.5)


def root(x: jax.Array) -> jax.Array:
    """sign(x)·√|x|, from a guess at 1/√|x|, a Newton step, and a short series."""
    magnitude = jnp.minimum(_bits(x) & _MAGNITUDE, _INFINITY - 1)
    size = _float(magnitude)
    y = _float(_RSQRT_GUESS - (magnitude >> 1))
    y *= 1.5 - (0.5 * y) * (size * y)
    # The root is x·y/√(1 - e), with e < 0.004. The series' 3/8 is raised a little to
    # stand in for its next term. At the largest float e > 0, so infinity survives.
    e = 1 - (size * y) * y
    h = x * y
    return h + (h * e) * (0.5 + 0.376 * e)


def power(x: jax.Array, H: jax.Array) -> jax.Array:
    """sign(x)·2^r·2^n, where n + r = H·log2|x| and n is whole.

    2^n may be no float, so the result is (±2^r·2^k)/2^(k - n), with k = ±64 on the
    side of n. That division is exact, and overflows and underflows where it should.
    """
    magnitude = _bits(x) & _MAGNITUDE
    # For H = 1 the arithmetic multiplies and divides by 1, so that x stays exact.
    is_one = H == 1
    # From 2^31 on, every result but ±1 has overflowed or underflowed already.
    n, r = _scaled_log2(magnitude, jnp.where(is_one, 0, jnp.minimum(H, 2.0**31)))
    k = jnp.where(is_one, 0, np.int32(64 << 23))
    scale = jnp.where(magnitude < _ONE, _ONE - k, _ONE + k)
    # Zero, infinity and NaN take the place of ±2^k, and so come through unchanged.
    # One comparison finds them, since the sum wraps around beyond `last`. For H = 0
    # infinity is not among them, and for H = 1 everything is but ±1.
    first = jnp.where(is_one, np.int32(_ONE), _SMALLEST)
    last = jnp.where(is_one, _ONE, _INFINITY - (H != 0).astype(jnp.int32))
    normal = magnitude + (_MAGNITUDE - last) > first - 1 + (_MAGNITUDE - last)
    factor = jnp.where(normal, _float(scale | (_bits(x) & ~_MAGNITUDE)), x)
    dividend = factor * (1 + r * _polynomial(_EXP2, r))
    return dividend / _float(scale - (_bits(n + _ORIGIN) << 23))


def _scaled_log2(magnitude: jax.Array, H: jax.Array) -> tuple[jax.Array, jax.Array]:
    """H·log2|x| as n + r, with n whole and r near ½ at most. n stops at ±180."""
    # |x| = 2^e·(1 + f), with 1 + f in [√½, √2).
    shifted = magnitude - _SQRT_HALF
    e = (shifted >> 23).astype(jnp.float32)
    f = _float((shifted & _FRACTION) + _SQRT_HALF) - 1
    # H·log2|x| = large + small. e has 8 bits and H_high 16, so `large` is exact.
    H_high = _float(_bits(H) & -256)
    large = H_high * e
    small = (H * f) * _polynomial(_LOG2, f) + (H - H_high) * e
    # For a mild H a rough slope finds n, which then need not wait for the polynomial.
    # A choice that depends on H alone becomes a branch, best on integers.
    mild = _bits(H) <= _MILD
    total = large + jnp.where(mild, (H * f) * 2**0.5, small)
    n = lax.round(total, lax.RoundingMethod.TO_NEAREST_EVEN)
    r = (large - n) + small
    return (
        jnp.where(mild, n, jnp.clip(n, -180, 180)),
        jnp.where(mild, r, jnp.clip(r, -1, 1)),
    )


def _polynomial(c: Sequence[float], x: jax.Array) -> jax.Array:
    """Horner's rule on pairs of terms, which halves the chain of dependent steps."""
    terms = [
        c[i] + c[i + 1] * x if i + 1 < len(c) else c[i] for i in range(1, len(c), 2)
    ]
    square = x * x
    return c[0] + x * functools.reduce(lambda a, b: a * square + b, reversed(terms))


def _bits(x: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(x, jnp.int32)


def _float(bits: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(bits, jnp.float32)
