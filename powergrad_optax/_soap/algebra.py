"""Products and decompositions that are safe under `vmap` and `grad`, on any device."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

Arrays = Sequence[jax.Array]
Pair = tuple[jax.Array, jax.Array]

# By default a GPU or TPU rounds the operands to 11 or 8 bits. The flat directions
# would then hold only that rounding, and a negative H gives them the longest steps.
product = functools.partial(jnp.tensordot, precision=lax.Precision.HIGHEST)


def _unbatched(f: Callable[[jax.Array], jax.Array], matrix: jax.Array) -> jax.Array:
    """`f(matrix)`, for which `vmap` on a CPU takes one matrix at a time.

    JAX 0.10 hands a batch for LAPACK to its pool of threads, and waits for it on one
    of them. Two such calls at once can wait for ever.
    """
    in_turn = jax.custom_batching.sequential_vmap(f)
    return lax.platform_dependent(matrix, cpu=in_turn, default=f)


@jax.custom_jvp
def eigenbasis(factor: jax.Array) -> jax.Array:
    """The eigenvectors as rows, with the largest eigenvalue first."""
    return _unbatched(lambda x: jnp.linalg.eigh(x)[1].T, factor)[::-1]


@eigenbasis.defjvp
def _eigenbasis_jvp(primals: Arrays, tangents: Arrays) -> Pair:
    """JAX's own rule divides by zero at equal eigenvalues, which every vector has."""
    basis = eigenbasis(*primals)
    factor, change = (
        product(basis.conj(), product(x, basis, (1, 1)), 1)
        for x in (*primals, *tangents)
    )
    values = jnp.diag(factor).real
    gaps = values[:, None] - values[None]
    apart = abs(gaps) > len(values) * jnp.finfo(gaps.dtype).eps * values[0]
    turn = jnp.where(apart, change.T / jnp.where(apart, gaps, 1), 0)
    return basis, product(turn, basis, 1)


@jax.custom_jvp
def orthonormalize(rows: jax.Array) -> jax.Array:
    """What Gram–Schmidt makes of the rows, up to their signs."""
    return _unbatched(lambda x: jnp.linalg.qr(x.T)[0].T, rows)


@orthonormalize.defjvp
def _orthonormalize_jvp(primals: Arrays, tangents: Arrays) -> Pair:
    """`jax.grad` cannot go back through `_unbatched`, so only products see tangents."""

    def inverse_triangle(rows: jax.Array) -> jax.Array:
        R = jnp.linalg.qr(rows.T, mode="r")
        return solve_triangular(R, jnp.eye(len(R), dtype=R.dtype)).T

    basis, inverse = orthonormalize(*primals), _unbatched(inverse_triangle, *primals)
    turn = jnp.triu(product(inverse, product(tangents[0], basis.conj(), (1, 1)), 1), 1)
    return basis, product(turn - turn.T.conj(), basis, 1)
