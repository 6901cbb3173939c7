"""Taking back the step that a state holds, whatever wrappers have done to its tree."""

import collections
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax import _trees

Path = tuple[str, ...]

_OTHER_TREE = "params must be the tree that the state was made for, but"


def step_back(params: Any, steps: Any, fraction: Any) -> Any:
    """Returns params - fraction·steps, where `steps` comes from an optimizer state."""
    return combine(lambda p, u: p - fraction * u, params, steps)


def combine(f: Callable[[Any, Any], Any], params: Any, tree: Any) -> Any:
    """`f` of each parameter and its leaf in `tree`, from an optimizer state."""
    pending = spread(tree, params)

    def move(keys: tuple[Any, ...], p: Any) -> Any:
        path = _path(keys)
        u = pending.pop(path, None)
        if u is None or not _trees.is_inexact(p):
            return p
        if np.shape(u) != np.shape(p):
            raise ValueError(
                f"{_OTHER_TREE} its leaf at {'/'.join(path)!r} has the shape"
                f" {np.shape(p)} and not {np.shape(u)}."
            )
        moved = f(p, u if jnp.iscomplexobj(p) else u.real)
        on_host = hasattr(p, "dtype") and not isinstance(moved, jax.Array)
        return moved.astype(p.dtype if on_host else jnp.result_type(p))

    # `optax.flatten` promotes the leaves' dtypes to a common one.
    with jax.numpy_dtype_promotion("standard"):
        moved = jax.tree.map_with_path(move, params)
    if pending:
        missing = "/".join(next(iter(pending)))
        raise ValueError(f"{_OTHER_TREE} it has no leaf at {missing!r}.")
    return moved


def spread(steps: Any, params: Any) -> dict[Path, Any]:
    """Each parameter's step.

    Leaves are matched by path, since wrappers such as `optax.masked` and
    `nnx.Optimizer` leave some out or change the types of their containers.
    """
    leaves, found = by_path(params), by_path(steps)
    if len(found) == 1:
        ((path, u),) = found.items()
        fits = path in leaves and np.shape(leaves[path]) == np.shape(u)
        # `optax.flatten` leaves one bare vector.
        if not path and np.ndim(u) == 1 and not fits:
            return _unflatten(u, leaves)
    for path in leaves:  # `optax.contrib.split_real_and_imaginary` makes two of one.
        if (*path, "imaginary") in found:
            real, imaginary = (found.pop((*path, x)) for x in ("real", "imaginary"))
            with jax.numpy_dtype_promotion("standard"):
                found[path] = real + 1j * imaginary
    return found


def by_path(tree: Any) -> dict[Path, Any]:
    return {_path(keys): x for keys, x in jax.tree.leaves_with_path(tree)}


def _path(keys: tuple[Any, ...]) -> Path:
    """Flax's boxes put each array under "value", and only one tree may have them."""
    path = _trees.names(keys)
    return _path(keys[:-1]) if path[-1:] == ("value",) else path


def _unflatten(vector: Any, leaves: dict[Path, Any]) -> dict[Path, Any]:
    """Splits `vector` among the leaves. Under a mask, their sizes must tell which."""
    sizes = {path: math.prod(np.shape(p)) for path, p in leaves.items()}
    if sum(sizes.values()) != vector.size:
        counts = collections.Counter(size for size in sizes.values() if size)
        ways = _sums(vector.size, sorted(counts.items(), reverse=True), set())
        ways = list(itertools.islice(ways, 2))
        if not ways:
            raise ValueError(f"{_OTHER_TREE} no leaves have {vector.size} values.")
        if len(ways) > 1 or any(n < counts[size] for size, n in ways[0].items()):
            raise ValueError(
                f"The state holds {vector.size} flattened values, and several sets of"
                " parameters have that size. Do not use optax.flatten inside"
                " optax.partition or optax.masked, or pass that group's state and"
                " parameters alone."
            )
        sizes = {path: size for path, size in sizes.items() if size in ways[0]}
    ends = itertools.accumulate(sizes.values())
    return {
        path: vector[end - size : end].reshape(np.shape(leaves[path]))
        for (path, size), end in zip(sizes.items(), ends, strict=True)
    }


def _sums(
    total: int, counts: list[tuple[int, int]], failed: set[tuple[int, int]]
) -> Iterator[dict[int, int]]:
    """The ways to make `total` of the given (size, count), as {size: how many}."""
    key = total, len(counts)
    if total == 0:
        yield {}
    elif key not in failed and total <= sum(size * n for size, n in counts):
        failed.add(key)
        (size, count), *rest = counts
        for n in range(min(count, total // size) + 1):
            for way in _sums(total - n * size, rest, failed):
                failed.discard(key)
                yield way | {size: n} if n else way
