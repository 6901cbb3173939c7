"""U S^H Vᵀ for one array, by matrix products alone.

Let X = U S Vᵀ have its shorter side first, and let R = XXᵀ have the eigenvalues r,
scaled to at most 1. The result is R^(-p)·X, with p = (1 - H)/2.

Schulz's iteration for the inverse, E ← gE - (g - 1)E², starts at E = R. It multiplies
small eigenvalues by g and draws the others to 1, so after k products (1 - E)² is a
smooth step: 1 for r well below g^(-k), and 0 above. A weighted sum of these steps is
a smooth staircase, and heights of g^(kp) make it follow r^(-p).

H enters only through the heights, and so costs nothing. At H = 1 they are all 1, and
the sum is exactly the identity. Beyond its last step the staircase is flat, so the
smallest singular values are only multiplied by a constant. One minus the last step is 1
for each singular value above that floor, so its trace counts them: a numerical rank.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from optax.contrib import MuonDimensionNumbers

from powergrad_optax import _checks, _trees
from powergrad_optax._matrices import side_sizes, sides

# g. A larger one reaches lower, but leaves a ripple that a negative H magnifies.
_GROWTH = 2.6
# The steps at the two ends lack neighbours, and these factors make up for that.
_FIRST, _LAST = 0.75, 1.8

# By default a GPU or TPU rounds the operands to 11 or 8 bits. A gradient of low rank
# would then gain false directions, which the power raises above the true ones.
_matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


# Under `jit`, a model's many leaves of one shape are traced once.
@functools.partial(jax.jit, static_argnames=("axes", "ns_steps", "by_rank"))
def spectral_power(
    x: jax.Array,
    H: _checks.Scalar,
    axes: MuonDimensionNumbers,
    ns_steps: int,
    by_rank: bool,
) -> jax.Array:
    """The power of each matrix in `x`, at a root mean square of 1.

    With `by_rank`, its mean square is its rank divided by the full one, as in Muon.
    """
    power: Callable[..., Any] = functools.partial(
        _leaf_power, axes=axes, ns_steps=ns_steps, by_rank=by_rank
    )
    sharding = jax.typeof(x).sharding
    if explicit := sharding.mesh.explicit_axes:
        # An explicit mesh would refuse a product over a sharded axis.
        power = jax.sharding.auto_axes(power, axes=explicit, out_sharding=sharding)
    return power(x, H)


def _leaf_power(
    x: jax.Array,
    H: _checks.Scalar,
    axes: MuonDimensionNumbers,
    ns_steps: int,
    by_rank: bool,
) -> jax.Array:
    # A matrix and its transpose have the same power, so take the cheaper order.
    rows, columns = sorted(sides(axes))
    last = range(x.ndim - len(rows + columns), x.ndim)
    moved = jnp.moveaxis(_trees.flush(_trees.widen(x)), rows + columns, last)
    # The axes of a stack are not merged, so that they stay sharded as they are.
    stack = moved.shape[: last[0]]
    matrices = moved.reshape(*stack, *side_sizes((rows, columns), x.shape))
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        powered = _matrix_power(matrices, H, ns_steps, by_rank).reshape(moved.shape)
    return jnp.moveaxis(powered, last, rows + columns).astype(x.dtype)


def _matrix_power(
    X: jax.Array, H: _checks.Scalar, ns_steps: int, by_rank: bool
) -> jax.Array:
    # With the largest entry near 1, no square overflows or loses what matters.
    largest = jnp.max(jnp.abs(lax.stop_gradient(X)), (-2, -1), keepdims=True)
    # XLA may multiply by the reciprocal, which must neither overflow nor underflow.
    tiny = float(jnp.finfo(X.dtype).tiny)
    X /= jnp.where(largest == 0, 1, jnp.clip(largest, tiny, 1 / tiny))
    is_wide = X.shape[-2] <= X.shape[-1]
    R = _matmul(X, X.mT.conj()) if is_wide else _matmul(X.mT.conj(), X)
    F, rank = _inverse_power(_normalize(R), H, products=2 * ns_steps)
    powered = _matmul(F, X) if is_wide else _matmul(X, F)
    # The count falls a little short, and the root has no derivative at a rank of 0.
    full = min(X.shape[-2:])
    rank = jnp.clip(1.001 * rank, 0.5, full) if by_rank else full
    return _normalize(powered, norm=(rank * max(X.shape[-2:])) ** 0.5)


def _inverse_power(
    R: jax.Array, H: _checks.Scalar, products: int
) -> tuple[jax.Array, jax.Array]:
    """About R^((H - 1)/2), times a constant, and R's numerical rank."""
    real = R.real.dtype
    edges = _GROWTH ** np.arange(products + 1.0)
    edges[[0, -1]] *= _FIRST, _LAST
    heights = edges.astype(real) ** ((1 - jnp.asarray(H, real)) / 2)
    # Rounding errors are in proportion to what is squared. So the loop carries the
    # smaller of D = E and D = E - 1: the first if R is of low rank, as E stays near 0.
    identity = jnp.eye(R.shape[-1], dtype=R.dtype)
    effective_rank = jnp.linalg.trace(R).real[..., None, None] ** 2
    is_low = effective_rank < R.shape[-1] / 16
    slope = jnp.where(is_low, _GROWTH, 2 - _GROWTH).astype(real)

    def add_step(
        carry: tuple[jax.Array, jax.Array], rise: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array], None]:
        D, total = carry
        square = _matmul(D, D)
        # (1 - E)² is D² - 2D + 1, whose 1 is added after the loop, or else D².
        total += rise * jnp.where(is_low, square - 2 * D, square)
        return (slope * D - (_GROWTH - 1) * square, total), None

    first = jnp.where(is_low, R, R - identity), jnp.zeros_like(R)
    (D, total), _ = lax.scan(add_step, first, jnp.diff(heights))
    # The trace of 1 - (1 - E)², as one sum, since D is Hermitian.
    rank = _sum(identity * jnp.where(is_low, 2 * D, 1) - D * D.conj())
    power = total + jnp.where(is_low, heights[-1], heights[0]) * identity
    return power, rank


def _normalize(A: jax.Array, norm: _checks.Scalar = 1.0) -> jax.Array:
    """Scales each matrix to this Frobenius norm, unless it is zero."""
    squares = _sum(A * A.conj())
    return A * (norm * lax.rsqrt(jnp.where(squares == 0, 1, squares)))


def _sum(A: jax.Array) -> jax.Array:
    return jnp.sum(A.real, (-2, -1), keepdims=True)
