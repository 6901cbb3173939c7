"""A tree's leaves, under paths that are the same in `init` and in `update`."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import GetAttrKey
from optax.contrib import MuonDimensionNumbers

from powergrad_optax import _checks, _trees

Shape = tuple[int, ...]
Path = tuple[str, ...]
Axes = MuonDimensionNumbers | None

# So few singular values hold little to even out, and such layers are the first or last.
NARROW = 3


class Reading(NamedTuple):
    axes: Axes  # None for a leaf of Adam's.
    remark: str = ""
    doubt: str = ""  # Why the leaf needs a rule, if it does.


class Leaf(NamedTuple):
    path: Path
    value: Any
    owner: str  # The class of the node that holds it, such as Equinox's "Linear".
    box: Any  # Flax's wrapper around it, or None.

    @property
    def name(self) -> str:
        return "/".join(self.path)

    @property
    def shape(self) -> Shape:
        return np.shape(self.value)

    @property
    def is_trained(self) -> bool:
        return _trees.is_inexact(self.value)

    @property
    def is_number(self) -> bool:
        return hasattr(self.value, "dtype") or isinstance(
            self.value, int | float | complex
        )


def flatten(tree: Any) -> list[Leaf]:
    """The leaves, among which are `None`, masked leaves and a matrix's axes."""
    nodes = {}

    def visit(keys: tuple[Any, ...], node: Any) -> bool:
        nodes[keys] = node
        return _is_leaf(node)

    leaves = []
    for keys, value in jax.tree.leaves_with_path(tree, visit, is_leaf_takes_path=True):
        owner, box = type(nodes[keys[:-1]]).__name__, None
        # `nnx.Optimizer` shows Flax's boxes to `init`, and bare arrays to `update`.
        if keys and keys[-1] == GetAttrKey("value") and _trees.is_box(nodes[keys[:-1]]):
            keys, owner, box = keys[:-1], "", nodes[keys[:-1]]
        leaves.append(Leaf(_trees.names(keys), value, owner, box))
    return leaves


def unflatten(tree: Any, values: Iterable[Any]) -> Any:
    """`tree` with a value for each leaf of `flatten`. Masked leaves stay masked."""
    leaves, structure = jax.tree.flatten(tree, _is_leaf)
    return structure.unflatten(
        leaf if _trees.is_masked(leaf) else value
        for leaf, value in zip(leaves, values, strict=True)
    )


def refuse_count(params: Any) -> None:
    """`optax.inject_hyperparams` takes any function for a schedule, and calls it."""
    if isinstance(params, jax.Array) and (params.shape, params.dtype) == ((), np.int32):
        _checks.static("matrices", params)


def trained_shapes(leaves: list[Leaf]) -> dict[str, Shape]:
    return {leaf.name: leaf.shape for leaf in leaves if leaf.is_trained}


def dimension_numbers(
    inputs: Iterable[int], outputs: Iterable[int]
) -> MuonDimensionNumbers:
    """With an int for a single axis, as people write it."""
    both = tuple(inputs), tuple(outputs)
    return MuonDimensionNumbers(*(x[0] if len(x) == 1 else x for x in both))


def sides(axes: Iterable[Any]) -> list[Shape]:
    """A matrix's axes of inputs and of outputs. Optax allows an int or a sequence."""
    return [tuple(np.ravel(side).tolist()) for side in axes]


def side_sizes(axes: Iterable[Any], shape: Shape) -> list[int]:
    return [math.prod(shape[axis] for axis in side) for side in sides(axes)]


def _is_leaf(node: Any) -> bool:
    return (
        node is None or _trees.is_masked(node) or isinstance(node, MuonDimensionNumbers)
    )
