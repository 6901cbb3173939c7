"""The axes of a model's matrices, from its names or from the argument `matrices`."""

import functools
from collections.abc import Mapping
from typing import Any

import jax

from powergrad_optax import _trees
from powergrad_optax._matrices import doubts, leaves, refusal
from powergrad_optax._matrices.found import FoundMatrices
from powergrad_optax._matrices.leaves import Axes, Leaf
from powergrad_optax._matrices.rules import apply_rules, fitted


def matrix_axes(params: Any, rules: Mapping[str, Axes] | None = None) -> Any:
    """Finds the matrices of a model from the names and shapes of its leaves.

    Dense, attention and convolution kernels are matrices, or stacks of them. Biases,
    norms, embeddings, output heads and matrices with a side of 3 or less are not.
    `matrix_table` shows the result. Names serve for ordinary models of standard layers,
    and `find_matrices` for any.

    Args:
        params: The parameters of a Linen, NNX, Equinox or plain model, or their shapes.
        rules: Maps a regular expression to axes, or to `None` for no matrix. It is
            searched in each leaf's path, such as "blocks/mlp/kernel", and the first
            match wins over our reading.

    Returns:
        A tree like `params`, of `optax.contrib.MuonDimensionNumbers` and `None`.

    Raises:
        ValueError: If the names do not tell how to read a leaf, or the shapes put their
            reading in doubt. Also if a rule matches no path or does not fit its leaf.

    Examples:
        >>> import jax.numpy as jnp, powergrad_optax as pg
        >>> layers = {"kernel": jnp.ones((6, 64, 160)), "bias": jnp.ones((6, 160))}
        >>> pg.matrix_axes(layers)
        {'bias': None, 'kernel': MuonDimensionNumbers(reduction_axis=1, output_axis=2)}
        >>> pg.matrix_axes(layers, {"kernel": None})
        {'bias': None, 'kernel': None}
    """
    leaves.refuse_count(params)
    found = leaves.flatten(params)
    pairs = zip(apply_rules(rules, found), doubts.read(found), strict=True)
    readings = [rule or by_name for rule, by_name in pairs]
    refusal.after_naming(found, readings)
    return leaves.unflatten(params, (reading.axes for reading in readings))


def for_optimizer(matrices: Any, params: Any, gradients: Any = None) -> Any:
    """`resolve`, unless a wrapper may have hidden the matrices or cut them up."""
    if jax.tree_util.all_leaves([params]) and len(getattr(params, "shape", ())) == 1:
        raise ValueError(
            "The parameters are one bare vector, which has no matrix to take the power"
            " of. If optax.flatten made it, leave that out. Otherwise use optax.adam"
            " or pg.h_soap."
        )
    axes = resolve(matrices, params)
    if not checks_sides(matrices):
        _refuse_blocks(gradients, axes)
    return axes


def checks_sides(matrices: Any) -> bool:
    """`find_matrices` remembers each matrix's shape, and refuses a block of one."""
    return isinstance(matrices, FoundMatrices)


def _refuse_blocks(gradients: Any, axes: Any) -> None:
    if not any(map(_trees.varying_axes, jax.tree.leaves(gradients))):
        return
    matrices = {leaf.path for leaf in leaves.flatten(axes) if leaf.value}
    for leaf in leaves.flatten(gradients):
        if (
            leaf.is_trained
            and leaf.path in matrices
            and _trees.varying_axes(leaf.value)
        ):
            raise ValueError(
                f"Under jax.shard_map, the matrix {leaf.name!r} differs between"
                " devices, so each may hold only a block of it. Use jax.jit on sharded"
                " arrays, or average its gradient first. If only a stack is split, pass"
                " matrices=pg.find_matrices(...)."
            )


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
                return fitted(given[leaf.path[:end]], leaf)
        raise ValueError(
            f"matrices has no entry for the leaf {leaf.name!r}. It must be a tree like"
            " the parameters, or a function that returns one. For rules, pass"
            " matrices=lambda p: pg.matrix_axes(p, rules)."
        )

    axes = [look_up(x) if x.is_trained else None for x in leaves.flatten(params)]
    return leaves.unflatten(params, axes)
