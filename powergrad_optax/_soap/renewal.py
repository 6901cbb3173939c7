"""Finding the first bases and renewing them, for all leaves at once."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from powergrad_optax import _stacks
from powergrad_optax._soap import bases, meshes
from powergrad_optax._soap.algebra import squares
from powergrad_optax._soap.leaves import LeafState, over_stack


def if_due(
    leaves: list[LeafState], count: jax.Array, frequency: int
) -> list[LeafState]:
    is_due = (count > 1) & ((count - 1) % min(frequency, 2**31 - 1) == 0)
    return _only_if(_renew, is_due, _only_if(_start, count == 1, leaves))


def _start(leaves: list[LeafState]) -> list[LeafState]:
    found = _find_bases(bases.start, leaves)
    return [leaf._replace(bases=x) for leaf, x in zip(leaves, found, strict=True)]


def _renew(leaves: list[LeafState]) -> list[LeafState]:
    pairs = zip(leaves, _find_bases(bases.iterate, leaves), strict=True)
    return [over_stack(_carry, leaf.scale.ndim)(leaf, new) for leaf, new in pairs]


@jax.jit
def _carry(leaf: LeafState, new: bases.ByAxis) -> LeafState:
    """Takes the moments into new bases. A direction that mixes old ones gets a mean of
    their second moments, as it would if their gradients were uncorrelated."""
    mu, nu = leaf.mu, leaf.nu
    for axis, basis in new.items():
        change = bases.change(leaf.bases[axis], basis)
        mu = bases.multiply(change, mu, axis)
        nu = bases.multiply(squares(change), nu, axis)
    return leaf._replace(mu=mu, nu=nu, bases=new)


def _find_bases(
    f: Callable[..., jax.Array], leaves: list[LeafState]
) -> list[bases.ByAxis]:
    """`f` of each factor and its basis, with one call for lone matrices of one type.

    Separate calls would each be compiled. On a CPU they would also run at once, and
    LAPACK's threads would get in each other's way.
    """
    factors, structure = jax.tree.flatten([leaf.factors for leaf in leaves])
    old = jax.tree.leaves([leaf.bases for leaf in leaves])
    calls = list(zip(factors, old, strict=True))
    lone = iter(_stacks.map_in_stacks(f, [x for x in calls if x[0].ndim == 2]))
    return structure.unflatten(
        next(lone) if x[0].ndim == 2 else meshes.map_locally(f, *x) for x in calls
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _only_if(f: Callable[[Any], Any], condition: jax.Array, x: Any) -> Any:
    """`f(x)` or `x`, by a loop of one round or none.

    A `cond` would copy `x`, and would always run `f` if `vmap` batches the condition.
    """
    # A constant shows XLA that it would save nothing by lifting work out of the loop.
    again: Any = False
    _, x = lax.while_loop(lambda c: c[0], lambda c: (again, f(c[1])), (condition, x))
    return x


@_only_if.defjvp
def _only_if_jvp(f: Callable[[Any], Any], primals: Any, tangents: Any) -> Any:
    """`jax.grad` cannot go back through that loop."""
    (condition, x), (_, dx) = primals, tangents
    return jax.jvp(lambda x: lax.cond(condition, f, lambda x: x, x), (x,), (dx,))
