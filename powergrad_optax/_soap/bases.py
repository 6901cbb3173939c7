"""The bases that SOAP learns: rotating an array into them, and finding them.

An axis of a leaf has a factor: the mean of the gradient times itself, summed over the
other axes. The factor's eigenvectors are the steep and flat directions along that
axis. A basis holds an estimate of them in its rows, with the steepest first.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from powergrad_optax import _stacks
from powergrad_optax._soap.algebra import eigenbasis, orthonormalize, product

# A matrix for each axis that is rotated.
ByAxis = dict[int, jax.Array]


def rotate(x: jax.Array, bases: ByAxis) -> jax.Array:
    """The coordinates of `x` in the bases."""
    for axis, basis in bases.items():
        x = _multiply(basis.conj(), x, axis)
    return x


def rotate_back(x: jax.Array, bases: ByAxis) -> jax.Array:
    for axis, basis in bases.items():
        x = _multiply(basis.T, x, axis)
    return x


def _multiply(matrix: jax.Array, x: jax.Array, axis: int) -> jax.Array:
    if axis == x.ndim - 1:  # In this order the result needs no transpose.
        return product(x, matrix, (axis, 1))
    return jnp.moveaxis(product(matrix, x, (1, axis)), 0, axis)


def factor_of(g: jax.Array, axis: int) -> jax.Array:
    others = [i for i in range(g.ndim) if i != axis]
    return product(g, g.conj(), (others, others))


@jax.jit
def start(factor: jax.Array, identity: jax.Array) -> jax.Array:
    """The basis that replaces the identity."""
    # This changes no eigenvector. XLA would lift a result that did not depend on the
    # old basis out of the loop that makes it rare, and compute it at every step.
    found = eigenbasis(factor + jnp.finfo(factor.dtype).tiny * identity)
    return jnp.where(_has_failed(found), identity, found)


@jax.jit
def iterate(factor: jax.Array, basis: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One step of subspace iteration, and the old row that each new row stems from."""
    # Adding as much of the basis as rounding would hides nothing, and keeps the rows
    # independent. So a zero factor keeps its basis, and derivatives stay moderate.
    eps = jnp.finfo(basis.dtype).eps
    rows = product(basis, factor, (1, 1)) + eps * (jnp.trace(factor) + eps**2) * basis
    eigenvalues = jnp.sum(basis.conj() * rows, 1).real
    order = jnp.argsort(-eigenvalues)
    found = orthonormalize(jnp.take(rows, order, 0, mode="clip"))
    stays, same = _has_failed(found), jnp.arange(len(order), dtype=order.dtype)
    return jnp.where(stays, basis, found), jnp.where(stays, same, order)


def _has_failed(basis: jax.Array) -> jax.Array:
    """A decomposition that does not converge gives NaN, which a basis would keep for
    good. A gradient's own NaN reaches the step through the moments."""
    return ~jnp.isfinite(basis).all()


def find_all(f: Callable[..., Any], factors: Any, old: Any) -> Any:
    """`jax.tree.map`, with one call of `f` for a stack of matrices of the same type.

    Separate calls would each be compiled. On a CPU they would also run at once, and
    LAPACK's threads would get in each other's way.
    """
    matrices, structure = jax.tree.flatten(factors)
    calls = list(zip(matrices, jax.tree.leaves(old), strict=True))
    return structure.unflatten(_stacks.map_in_stacks(f, calls))
