"""Products and decompositions that are safe under `vmap` and `grad`, on any device."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

Arrays = Sequence[jax.Array]
Pair = tuple[jax.Array, jax.Array]

# By default a GPU or TPU rounds the operands to 11 or 8 bits. The flat directions
# would then hold only that rounding, and a negative H gives them the longest steps.
product = functools.partial(jnp.tensordot, precision=lax.Precision.HIGHEST)

_MOST_PASSES = 8  # Of `_cholesky_qr`. The factors of lowest rank need four.


def squares(x: jax.Array) -> jax.Array:
    return (x * x.conj()).real


def _unbatched(
    f: Callable[[jax.Array], jax.Array], matrix: jax.Array, **others: Any
) -> jax.Array:
    """`f(matrix)`, for which `vmap` on a CPU takes one matrix at a time.

    JAX 0.10 hands a batch for LAPACK to its pool of threads, and waits for it on one
    of them. Two such calls at once can wait for ever. `others` replace `f` on the
    platforms that they name.
    """
    in_turn = jax.custom_batching.sequential_vmap(f)
    return lax.platform_dependent(matrix, cpu=in_turn, default=f, **others)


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
    return _unbatched(lambda x: jnp.linalg.qr(x.T)[0].T, rows, cuda=_cholesky_qr)


def _cholesky_qr(rows: jax.Array) -> jax.Array:
    """Gram–Schmidt as L⁻¹·rows, where LLᵀ = rows·rowsᵀ. If it fails, it is not finite.

    On a GPU this is far quicker for a stack than Householder's QR. But rows·rowsᵀ
    loses half of the digits. So its diagonal is raised above its rounding errors, and
    a pass only moves nearly parallel rows further apart. Passes go on until one finds
    them nearly orthogonal. This is the shifted Cholesky QR of Fukaya et al.
    """
    eps, identity = jnp.finfo(rows.dtype).eps, jnp.eye(len(rows), dtype=rows.dtype)

    def unit(x: jax.Array) -> jax.Array:
        return x / jnp.linalg.norm(x, axis=1, keepdims=True)

    def goes_on(carry: Any) -> jax.Array:
        _, is_far, passes = carry
        return _for_any_in_batch(is_far) & (passes < _MOST_PASSES)

    def one_pass(carry: Any) -> Any:
        x, _, passes = carry
        gram = product(x, x.conj(), (1, 1))
        overlaps = jnp.sum(abs(gram - identity), 1, keepdims=True)
        gram += 4 * eps * (overlaps + len(x) ** 0.5) * identity
        L = lax.linalg.cholesky(gram, symmetrize_input=False)
        x = unit(solve_triangular(L, x, lower=True))
        return x, overlaps.max() > 0.1, passes + 1

    # A zero factor's rows are so short that their squares would underflow.
    rows = unit(rows / jnp.max(abs(rows), 1, keepdims=True))
    is_far = jnp.ones_like(rows[0, 0], bool)  # Under `shard_map` it varies as they do.
    rows, is_far, _ = lax.while_loop(goes_on, one_pass, (rows, is_far, 0))
    # A constant NaN would set off `jax.debug_nans` even where it is not chosen.
    return rows / jnp.where(is_far, 0, 1)


@jax.custom_batching.custom_vmap
def _for_any_in_batch(flag: jax.Array) -> jax.Array:
    """`checkify` refuses a loop whose condition differs along a `vmap`."""
    return flag


@_for_any_in_batch.def_vmap
def _any_in_batch(size: int, batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return _for_any_in_batch(flags.any()), False


@orthonormalize.defjvp
def _orthonormalize_jvp(primals: Arrays, tangents: Arrays) -> Pair:
    """`jax.grad` cannot go back through `_unbatched`, so only products see tangents."""
    basis = orthonormalize(*primals)
    L, change = (product(x, basis.conj(), (1, 1)) for x in (*primals, *tangents))
    inverse = _unbatched(_invert_triangle, L)
    turn = jnp.triu(product(inverse, change, 1), 1)
    return basis, product(turn - turn.T.conj(), basis, 1)


def _invert_triangle(L: jax.Array) -> jax.Array:
    return solve_triangular(L, jnp.eye(len(L), dtype=L.dtype), lower=True)
