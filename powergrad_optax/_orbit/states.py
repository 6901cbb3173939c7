"""Finding our states inside Optax's wrappers, and undoing the steps that they hold."""

import collections
import itertools
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optax.contrib

from powergrad_optax import _trees

Path = tuple[str, ...]


class Found(NamedTuple):
    state: Any
    later: tuple[Any, ...]  # The states of whatever handles its update afterwards.
    masked: bool


def find(state: optax.OptState, kind: Any, params: Any) -> list[Found]:
    """Every state of the named tuple class `kind` within `state`."""
    # Flax NNX, and a checkpoint without a template, give dicts for some named tuples.
    # They are known by their keys, unless the parameters use those keys too.
    by_keys = not set(kind._fields) <= set(itertools.chain(*_by_path(params)))

    def search(node: Any, later: tuple[Any, ...], masked: bool) -> Iterator[Found]:
        if by_keys and isinstance(node, Mapping) and set(node) == set(kind._fields):
            node = kind(**node)
        if isinstance(node, kind):
            yield Found(node, later, masked)
        elif _is_chain(node):
            links = _children(node)
            for i, link in enumerate(links):
                yield from search(link, (*links[i + 1 :], *later), masked)
        elif isinstance(node, optax.contrib.SAMState):
            # The steps of its adversarial optimizer are taken back.
            yield from search(node.opt_state, later, masked)
        else:
            later = (node, *later) if _rescales(node) else later
            masked = masked or isinstance(node, optax.MaskedState)
            for child in _children(node):
                yield from search(child, later, masked)

    return list(search(state, (), False))


def later_factor(found: Found, name: str) -> Any:
    """What the update of `name` is multiplied by before it reaches the parameters."""
    factor, unknown = 1, None
    advice = f"Put it before {name}, or fold it into the learning rate."
    for later in jax.tree.leaves(found.later, is_leaf=lambda x: not _is_chain(x)):
        kind = type(later).__name__
        if isinstance(later, optax.contrib.ReduceLROnPlateauState):
            factor = factor * jax.tree.leaves(later.scale)[0]
        elif _rescales(later):
            raise ValueError(
                f"The steps of {name} cannot be retraced: a transformation with a"
                f" {kind} changes them afterwards. {advice}"
            )
        # A chain of masks gives each optimizer parameters of its own.
        elif not (found.masked and isinstance(later, optax.MaskedState)):
            is_ours = kind in ("OrbitState", type(found.state).__name__)
            unknown = unknown if is_ours else kind
    if unknown:
        warnings.warn(
            f"A transformation follows {name}, and its {unknown} does not tell what it"
            f" does. If it changes the update, this point is wrong. {advice}",
            stacklevel=3,
        )
    return factor


def step_back(params: Any, steps: Any, fraction: Any) -> Any:
    """Returns params - fraction·steps, where `steps` comes from an optimizer state.

    Leaves are matched by path, since wrappers such as `optax.masked` and
    `nnx.Optimizer` leave some out or change the types of their containers.
    """
    leaves, pending = _by_path(params), _by_path(steps)
    if len(pending) == 1:
        ((path, u),) = pending.items()
        fits = path in leaves and np.shape(leaves[path]) == np.shape(u)
        # `optax.flatten` leaves one bare vector, which Flax NNX puts under "value".
        if path in [(), ("value",)] and np.ndim(u) == 1 and not fits:
            pending = _unflatten(u, leaves)

    def move(keys: tuple[Any, ...], p: Any) -> Any:
        path = _names(keys)
        u = pending.pop(path, None)
        if (*path, "imaginary") in pending:  # `optax.contrib.split_real_and_imaginary`
            u = pending.pop((*path, "real")) + 1j * pending.pop((*path, "imaginary"))
        if u is None or not _trees.is_inexact(p):
            return p
        if np.shape(u) != np.shape(p):
            raise ValueError(
                f"{_OTHER_TREE} its leaf at {'/'.join(path)!r} has the shape"
                f" {np.shape(p)} and not {np.shape(u)}."
            )
        moved = p - fraction * (u if jnp.iscomplexobj(p) else u.real)
        on_host = hasattr(p, "dtype") and not isinstance(moved, jax.Array)
        return moved.astype(p.dtype if on_host else jnp.result_type(p))

    # `optax.flatten` promotes the leaves' dtypes to a common one.
    with jax.numpy_dtype_promotion("standard"):
        moved = jax.tree.map_with_path(move, params)
    if pending:
        missing = "/".join(next(iter(pending)))
        raise ValueError(f"{_OTHER_TREE} it has no leaf at {missing!r}.")
    return moved


_OTHER_TREE = "params must be the tree that the state was made for, but"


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


def _rescales(state: Any) -> bool:
    others = (
        optax.TraceState,
        optax.EmaState,
        optax.FactoredState,
        optax.ApplyEvery,
        optax.contrib.MechanicState,
        optax.contrib.ScheduleFreeState,
    )
    return type(state).__name__.startswith("ScaleBy") or isinstance(state, others)


def _is_chain(node: Any) -> bool:
    return type(node) in (tuple, collections.OrderedDict)


def _children(node: Any) -> list[Any]:
    first = iter([False])
    children = jax.tree.leaves(node, is_leaf=lambda _: next(first, True))
    return [] if jax.tree_util.all_leaves([node]) else children


def _names(keys: tuple[Any, ...]) -> Path:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in keys)


def _by_path(tree: Any) -> dict[Path, Any]:
    return {_names(keys): leaf for keys, leaf in jax.tree.leaves_with_path(tree)}
