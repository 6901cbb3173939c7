"""What is kept for an array of parameters, and how `matrices` makes matrices of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from powergrad_optax import _matrices
from powergrad_optax._soap.bases import ByAxis

Shape = tuple[int, ...]
# The array's axes that form a matrix's rows, and those that form its columns. It is
# empty for an array that is no matrix, in which every axis stands for itself.
Sides = tuple[Shape, ...]


class LeafState(NamedTuple):
    """What is kept for one array of parameters.

    A gradient is divided by `scale` before it is averaged, since its square could
    overflow or underflow. The scale is the largest recent entry.

    A stack has a scale for each member, and the stack's axes lead its factors and
    bases. `mu` and `nu` are stored in the shape of the parameters.
    """

    mu: jax.Array  # In the bases, as `nu` is.
    nu: jax.Array
    scale: jax.Array
    factors: ByAxis
    bases: ByAxis


def sides_of(axes: Any) -> Sides:
    """In the array's own order, which spares the usual kernels a transpose."""
    return tuple(sorted(tuple(sorted(side)) for side in _matrices.sides(axes or ())))


def first_leaf(p: Any, sides: Sides, longest: int) -> LeafState:
    mu = jnp.zeros_like(p, jnp.result_type(p))
    nu = jnp.zeros_like(p, jnp.finfo(mu.dtype).dtype)
    # What is computed from `nu` is sharded along a stack as the parameters are.
    scale = nu.sum(sum(sides, ()) or None)

    def first_matrices(zero: jax.Array) -> tuple[ByAxis, ByAxis]:
        lengths = _rotated(split_shape(mu.shape, sides)[1], longest)
        bases = {axis: zero + jnp.eye(n, dtype=mu.dtype) for axis, n in lengths.items()}
        return {axis: 0 * identity for axis, identity in bases.items()}, bases

    matrices = over_stack(first_matrices, scale.ndim)(scale.astype(mu.dtype))
    return LeafState(mu, nu, scale, *matrices)


def split_shape(shape: Shape, sides: Sides) -> tuple[Shape, Shape]:
    """The shape of the stack, and that of a member. A lone array has the stack ()."""
    if not sides:
        return (), shape
    stack = tuple(n for axis, n in enumerate(shape) if axis not in sum(sides, ()))
    return stack, tuple(_matrices.side_sizes(sides, shape))


def _rotated(shape: Shape, longest: int) -> dict[int, int]:
    """The length of each axis that gets a basis."""
    return {axis: n for axis, n in enumerate(shape) if 2 <= n <= longest}


def check_fit(name: str, leaf: LeafState, sides: Sides, longest: int) -> None:
    """Refuses a leaf that `first_leaf` would not have made."""
    stack, member = split_shape(leaf.mu.shape, sides)
    wanted = {axis: (*stack, n, n) for axis, n in _rotated(member, longest).items()}
    found = {axis: factor.shape for axis, factor in leaf.factors.items()}
    if (leaf.scale.shape, found) != (stack, wanted):
        raise ValueError(
            f"The state for grads{name} has the scale {leaf.scale.shape} and the"
            f" factors {found}, but needs the shapes {stack} and {wanted}. If it was"
            " made for other matrices or another max_precond_dim, pass those, or call"
            " init again. Under jax.shard_map, split a stack's scale, factors and bases"
            " as the stack is."
        )


def to_matrices(x: jax.Array, sides: Sides) -> jax.Array:
    """The stack's axes, which stay apart and so stay sharded, then rows and columns."""
    if not sides:
        return x
    axes, (stack, member) = sum(sides, ()), split_shape(x.shape, sides)
    return jnp.moveaxis(x, axes, range(-len(axes), 0)).reshape(*stack, *member)


def from_matrices(x: jax.Array, sides: Sides, shape: Shape) -> jax.Array:
    if not sides:
        return x
    axes = sum(sides, ())
    x = x.reshape(*x.shape[:-2], *(shape[axis] for axis in axes))
    return jnp.moveaxis(x, range(-len(axes), 0), axes)


def over_stack(f: Callable[..., Any], rank: int) -> Callable[..., Any]:
    """`f` for each member of a stack that has so many axes."""
    return jax.vmap(over_stack(f, rank - 1)) if rank else f
