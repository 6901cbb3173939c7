"""A tree's leaves, under paths that are the same in `init` and in `update`."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import GetAttrKey, keystr
from optax.contrib import MuonDimensionNumbers

from powergrad_optax import _trees

Shape = tuple[int, ...]


class Leaf(NamedTuple):
    path: tuple[str, ...]
    value: Any
    owner: str  # The class of the node that holds it, such as Equinox's "Linear".

    @property
    def name(self) -> str:
        return "/".join(self.path)

    @property
    def shape(self) -> Shape:
        return np.shape(self.value)

    @property
    def is_trained(self) -> bool:
        return _trees.is_inexact(self.value)


def flatten(tree: Any) -> list[Leaf]:
    """The leaves, among which are `None`, masked leaves and a matrix's axes."""
    nodes = {}

    def visit(keys: tuple[Any, ...], node: Any) -> bool:
        nodes[keys] = node
        return _is_leaf(node)

    leaves = []
    for keys, value in jax.tree.leaves_with_path(tree, visit, is_leaf_takes_path=True):
        owner = type(nodes[keys[:-1]]).__name__
        # `nnx.Optimizer` shows Flax's boxes to `init`, and bare arrays to `update`.
        if keys and keys[-1] == GetAttrKey("value") and _trees.is_box(nodes[keys[:-1]]):
            keys, owner = keys[:-1], ""
        path = tuple(keystr((key,), simple=True) for key in keys)
        leaves.append(Leaf(path, value, owner))
    return leaves


def unflatten(tree: Any, values: Iterable[Any]) -> Any:
    """`tree` with a value for each leaf of `flatten`. Masked leaves stay masked."""
    leaves, structure = jax.tree.flatten(tree, _is_leaf)
    return structure.unflatten(
        leaf if _trees.is_masked(leaf) else value
        for leaf, value in zip(leaves, values, strict=True)
    )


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
