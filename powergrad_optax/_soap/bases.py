"""The bases that SOAP learns: rotating an array into them, and finding them.

An axis of a leaf has a factor: the mean of the gradient times itself, summed over the
other axes. The factor's eigenvectors are the steep and flat directions along that
axis. A basis holds an estimate of them in its rows, with the steepest first.
"""

import jax
import jax.numpy as jnp

from powergrad_optax._soap.algebra import eigenbasis, orthonormalize, product

# A matrix for each axis that is rotated.
ByAxis = dict[int, jax.Array]


def rotate(x: jax.Array, bases: ByAxis) -> jax.Array:
    """The coordinates of `x` in the bases."""
    for axis, basis in bases.items():
        x = multiply(basis.conj(), x, axis)
    return x


def rotate_back(x: jax.Array, bases: ByAxis) -> jax.Array:
    for axis, basis in bases.items():
        x = multiply(basis.T, x, axis)
    return x


def multiply(matrix: jax.Array, x: jax.Array, axis: int) -> jax.Array:
    if axis == x.ndim - 1:  # In this order the result needs no transpose.
        return product(x, matrix, (axis, 1))
    return jnp.moveaxis(product(matrix, x, (1, axis)), 0, axis)


def change(old: jax.Array, new: jax.Array) -> jax.Array:
    """The matrix that takes coordinates from one basis to the other."""
    return product(new.conj(), old, (1, 1))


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
def iterate(factor: jax.Array, basis: jax.Array) -> jax.Array:
    """One step of subspace iteration."""
    # A factor of low rank would give rows that depend on each other. So each keeps a
    # little of its old self, no more than a rounding error. Then a zero factor keeps
    # its basis, and derivatives stay moderate.
    eps = jnp.finfo(basis.dtype).eps
    rows = product(basis, factor, (1, 1)) + eps * (jnp.trace(factor) + eps**2) * basis
    eigenvalues = jnp.sum(basis.conj() * rows, 1).real
    order = jnp.argsort(-eigenvalues)
    found = orthonormalize(jnp.take(rows, order, 0, mode="clip"))
    return jnp.where(_has_failed(found), basis, found)


def _has_failed(basis: jax.Array) -> jax.Array:
    """A decomposition that does not converge gives NaN, which a basis would keep for
    good. A gradient's own NaN reaches the step through the moments."""
    return ~jnp.isfinite(basis).all()
