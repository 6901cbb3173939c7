"""The axes of a model's matrices: from our reading, the user's rules, or their tree."""

import collections
import functools
import re
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from optax.contrib import MuonDimensionNumbers

from powergrad_optax import _checks, _trees
from powergrad_optax._spectral import leaves, reading
from powergrad_optax._spectral.leaves import Leaf

Axes = MuonDimensionNumbers | None


def matrix_axes(params: Any, rules: Mapping[str, Axes] | None = None) -> Any:
    """Finds the matrices of a model from the names and shapes of its leaves.

    Dense, attention and convolution kernels are matrices, or stacks of them. Biases,
    norms, embeddings, output heads and matrices with a side of 3 or less are not.
    `matrix_table` shows the result.

    Args:
        params: The parameters of a Linen, NNX, Equinox or plain model, or their shapes.
        rules: Maps a regular expression to axes, or to `None` for no matrix. It is
            searched in each leaf's path, such as "blocks/mlp/kernel", and the first
            match wins over our reading.

    Returns:
        A tree like `params`, of `optax.contrib.MuonDimensionNumbers` and `None`.

    Raises:
        ValueError: If a leaf cannot be read, with the rule to write for it, or if a
            rule matches no path or does not fit its leaf.

    Examples:
        >>> import jax.numpy as jnp, powergrad_optax as pg
        >>> layers = {"kernel": jnp.ones((6, 64, 160)), "bias": jnp.ones((6, 160))}
        >>> pg.matrix_axes(layers)
        {'bias': None, 'kernel': MuonDimensionNumbers(reduction_axis=1, output_axis=2)}
        >>> pg.matrix_axes(layers, {"kernel": None})
        {'bias': None, 'kernel': None}
    """
    if isinstance(params, jax.Array) and (params.shape, params.dtype) == ((), np.int32):
        _checks.static("matrices", params)  # It was called as a schedule, on a count.
    found = leaves.flatten(params)
    rules = {} if rules is None else rules
    _check_rules(rules, found)
    shapes = leaves.trained_shapes(found)
    axes, unread = [], []
    for leaf in found:
        rule = next((rule for rule in rules if re.search(rule, leaf.name)), None)
        if not leaf.is_trained:
            axes.append(None)
        elif rule is not None:
            axes.append(_fitted(rules[rule], leaf))
        elif read := reading.read(leaf, shapes):
            axes.append(read.axes)
        else:
            unread.append(leaf)
    if unread:
        raise ValueError(_ask_for_rules(unread))
    return leaves.unflatten(params, axes)


def resolve(matrices: Any, params: Any) -> Any:
    """Turns the argument `matrices` into a tree like `params`, of axes and `None`."""
    if matrices is None:
        return matrix_axes(params)
    # An Equinox module is callable too, but it is a tree.
    is_opaque = jax.tree_util.all_leaves([matrices])
    if callable(matrices) and (is_opaque or isinstance(matrices, functools.partial)):
        matrices = matrices(params)
    # Leaves are matched by path, since wrappers mask some and unbox others.
    given = {leaf.path: leaf.value for leaf in leaves.flatten(matrices)}

    def look_up(leaf: Leaf) -> Axes:
        for end in range(len(leaf.path) + 1):
            if leaf.path[:end] in given:
                return _fitted(given[leaf.path[:end]], leaf)
        raise ValueError(
            f"matrices has no entry for the leaf {leaf.name!r}. It must be a tree like"
            " the parameters, or a function that returns one. For rules, pass"
            " matrices=lambda p: pg.matrix_axes(p, rules)."
        )

    axes = [look_up(x) if x.is_trained else None for x in leaves.flatten(params)]
    return leaves.unflatten(params, axes)


def warn_if_no_matrix(axes: Any, params: Any) -> None:
    if jax.tree.leaves(params) and not jax.tree.leaves(axes):
        warnings.warn(
            "No parameter is a matrix, so none gets the spectral power. See"
            " pg.matrix_table(params), and do not put it inside optax.flatten.",
            stacklevel=2,
        )


def _check_rules(rules: Any, found: list[Leaf]) -> None:
    if not isinstance(rules, Mapping):
        raise TypeError(
            f"rules must be a dict from regular expressions to axes, got {rules!r}."
        )
    names = [leaf.name for leaf in found]
    for rule in rules:
        try:
            pattern = re.compile(rule)
        except (re.error, TypeError) as error:
            raise ValueError(
                f"The rule {rule!r} is no regular expression: {error}."
            ) from None
        # `optax.tree.map_params` calls `init` on an empty tree.
        if names and not any(map(pattern.search, names)):
            raise ValueError(
                f"The rule {rule!r} matches no path. Paths look like {names[-1]!r}."
            )


def _fitted(axes: Any, leaf: Leaf) -> Axes:
    """The user's axes, checked against the leaf, hashable, and counted from 0."""
    if axes is None or _trees.is_masked(axes):
        return None
    if not isinstance(axes, MuonDimensionNumbers):
        raise TypeError(
            f"The axes for {leaf.name!r} must be None or an"
            f" optax.contrib.MuonDimensionNumbers, got a {type(axes).__name__}."
        )
    _checks.static("matrices", axes)
    rank, (inputs, outputs) = len(leaf.shape), leaves.sides(axes)
    valid = {a % rank for a in inputs + outputs if type(a) is int and -rank <= a < rank}
    if not inputs or not outputs or len(valid) < len(inputs + outputs):
        raise ValueError(
            f"{axes} does not fit {leaf.name!r}, of shape {leaf.shape}: each side needs"
            " axes of its own that the leaf has."
        )
    return leaves.dimension_numbers(
        [a % rank for a in inputs], [a % rank for a in outputs]
    )


def _ask_for_rules(unread: list[Leaf]) -> str:
    # Each gives the axes of the inputs and of the outputs, from all of a leaf's.
    readings = {
        "stacks of matrices, as under scan or vmap": lambda a: (a[-2], a[-1]),
        "convolutions, with the outputs last": lambda a: (a[:-1], a[-1]),
        "stacks of such convolutions": lambda a: (a[1:-1], a[-1]),
        "the first axis × the rest, as with the outputs first": lambda a: (0, a[1:]),
        "no matrices": lambda a: None,
    }
    lines = ["Their names and shapes do not tell how to read these leaves as matrices:"]
    names_by_rank = collections.defaultdict(list)
    for leaf in unread:
        lines.append(f"  {leaf.name or 'the array'}, of shape {leaf.shape}")
        names_by_rank[len(leaf.shape)].append(re.escape(leaf.name))
    lines.append(
        "Give each a rule, and pass matrices=lambda p: pg.matrix_axes(p, rules)."
    )
    for meaning, choose in readings.items():
        rules = []
        for rank, names in names_by_rank.items():
            pattern, sides = f"^({'|'.join(names)})$", choose(tuple(range(rank)))
            code = f"optax.contrib.MuonDimensionNumbers{sides}" if sides else "None"
            rules.append(f"{pattern!r}: {code}")
        lines += [f"If they are {meaning}:", "  rules = {" + ", ".join(rules) + "}"]
    return "\n".join(lines)
