"""One batched call for many arrays of one type."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax import lax

# Taller stacks need more memory, and XLA compiles a kernel for each place in a stack.
_TALLEST, _MOST_VALUES = 16, 1 << 25

Calls = list[tuple[Any, ...]]  # Each holds a function's arguments, as trees of arrays.


def map_in_turn(f: Callable[..., Any], calls: Calls) -> list[Any]:
    return [f(*call) for call in calls]


def map_in_stacks(f: Callable[..., Any], calls: Calls) -> list[Any]:
    """`map_in_turn`, with one `vmap` for calls of the same types."""
    results = {}
    for stack in _find_stacks(calls):
        results |= zip(stack, _map_stack(f, [calls[i] for i in stack]), strict=True)
    return [results[i] for i in range(len(calls))]


def map_for_device(
    f: Callable[..., Any],
    calls: Calls,
    otherwise: Callable[[Any, Calls], list[Any]] = map_in_turn,
) -> list[Any]:
    """In stacks on a GPU, which the products of one matrix would leave partly idle."""
    # On a mesh, the members of a stack would have to be sharded alike.
    can_stack = all(
        isinstance(x, jax.core.Tracer) and jax.typeof(x).sharding.mesh.size <= 1
        for x in jax.tree.leaves(calls)
    )
    if not can_stack or len(_find_stacks(calls)) == len(calls):
        return otherwise(f, calls)
    stacked, plain = (functools.partial(x, f) for x in (map_in_stacks, otherwise))
    return lax.platform_dependent(calls, cuda=stacked, default=plain)


def _find_stacks(calls: Calls) -> list[list[int]]:
    alike, stacks = collections.defaultdict(list), []
    for i, call in enumerate(calls):
        arrays, structure = jax.tree.flatten(call)
        alike[structure, *map(jax.typeof, arrays)].append(i)
    for group in alike.values():
        height = _height(calls[group[0]])
        stacks += [group[i : i + height] for i in range(0, len(group), height)]
    return stacks


def _height(call: Any) -> int:
    sizes = [x.size for x in jax.tree.leaves(call)]
    if any(map(jax.export.is_symbolic_dim, sizes)):
        return 1
    return max(1, min(_TALLEST, _MOST_VALUES // max(sizes)))


def _map_stack(f: Callable[..., Any], calls: Calls) -> list[Any]:
    if len(calls) == 1:
        return [f(*calls[0])]
    stacks = jax.tree.map(lambda *xs: jnp.stack(xs), *calls)
    results, structure = jax.tree.flatten(jax.vmap(f)(*stacks))
    return [
        structure.unflatten(x) for x in zip(*map(jnp.unstack, results), strict=True)
    ]
