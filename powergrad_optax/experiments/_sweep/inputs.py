"""Turns the arguments of `sweep` into plain data, or says what is wrong with them."""

import math
import numbers
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax.experiments._landscapes import Landscape
from powergrad_optax.experiments._runs.arguments import (
    is_real,
    not_an_array,
    plain,
    read_arrays,
    refuse_mask,
    whole,
)
from powergrad_optax.experiments._runs.traces import is_key
from powergrad_optax.experiments._sweep.results import RESERVED_NAMES


class Axis(NamedTuple):
    """One keyword of the grid: what the factory gets, and the result's labels."""

    values: list[Any]
    labels: np.ndarray


def read_target(target: Any) -> float:
    if target is None:
        return -math.inf
    if not is_real(plain(target)) or not target < math.inf:
        raise ValueError(f"target must be a finite number or None, got {target!r}.")
    return float(target)


def read_args(args: Any) -> tuple[Any, ...]:
    """A table or a matrix would reach the objective with another meaning."""
    args = args if isinstance(args, tuple) else (args,)
    for path, leaf in jax.tree.leaves_with_path(args):
        is_plain = isinstance(leaf, jax.Array | np.ndarray | np.generic)
        if isinstance(leaf, np.matrix) or (hasattr(leaf, "__array__") and not is_plain):
            raise TypeError(
                f"args{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, whose"
                " indexing and arithmetic differ from an array's. Pass np.asarray of"
                " it, or a dict of its columns as arrays."
            )
    return read_arrays("args", args)


def read_record_at(record_at: Any, steps: int) -> np.ndarray:
    if record_at is None:
        return np.zeros(0, np.int64)
    refuse_mask("record_at", record_at)
    is_several = np.iterable(record_at) and not isinstance(record_at, str)
    chosen = set()
    # One by one, so that a huge range is refused at its first step beyond the last.
    for t in record_at if is_several else [record_at]:
        chosen.add(t := whole("each of record_at", t, 0))
        if t > steps:
            break
    if not chosen or max(chosen) > steps:
        got = reprlib.repr(record_at)
        raise ValueError(f"record_at must list steps from 0 to {steps=}, got {got}.")
    return np.array(sorted(chosen))


def read_grid(grid: Any) -> dict[str, Axis]:
    if not isinstance(grid, Mapping) or not grid:
        raise (ValueError if isinstance(grid, Mapping) else TypeError)(
            "grid must map at least one keyword to its values, such as"
            f" {{'learning_rate': [0.01, 0.1]}}, got {grid!r}."
        )
    return {key: _read_axis(key, values) for key, values in grid.items()}


def _read_axis(key: Any, given: Any) -> Axis:
    if not isinstance(key, str) or key in RESERVED_NAMES:
        raise ValueError(
            f"grid cannot have the keyword {key!r}: it must be a string that the"
            f" result does not use itself ({', '.join(RESERVED_NAMES)})."
        )
    if isinstance(given, Mapping):
        values, labels = list(given.values()), np.array(list(map(str, given)))
    else:
        values = _as_list(f"grid[{key!r}]", given)
        if all(map(is_real, values)) or all(isinstance(v, bool) for v in values):
            labels = np.array(values)
        else:
            labels = np.array(list(map(_label, values)))
    if not values:
        raise ValueError(f"grid[{key!r}] is empty.")
    for value in values:
        refuse_mask(f"A value of grid[{key!r}]", value)
    if any(is_real(v) and math.isnan(v) for v in values):
        raise ValueError(f"grid[{key!r}] holds NaN: {given!r}.")
    if len(set(labels.tolist())) < len(labels):
        raise ValueError(
            f"grid[{key!r}] repeats a value or a name: {labels.tolist()}. To name"
            " values such as schedules, give a dict from name to value."
        )
    return Axis(values, labels)


def _label(value: Any) -> str:
    if is_key(value):
        return f"key{jax.random.key_data(value).tolist()}"
    return getattr(value, "__name__", None) or str(plain(value))


def count_starts(objective: Any, starts: Any) -> int | None:
    """The number of starts to draw, or None if they are given as points."""
    if not isinstance(starts, numbers.Number | str):
        return None
    count = whole("starts", starts, 1)
    if not isinstance(objective, Landscape):
        raise ValueError(
            f"starts={count} needs a domain to draw from. Pass points along a leading"
            " axis, or wrap the objective as Landscape(objective, domain)."
        )
    return count


def read_points(objective: Any, starts: Any, seed: int, draw: int) -> Any:
    """A pytree of float NumPy arrays: the given points, or `draw` drawn ones."""
    if count_starts(objective, starts):
        return objective.sample(draw, seed).astype(jnp.result_type(float))
    points = jax.tree.map_with_path(_float_array, starts, is_leaf=_is_array_like)
    leaves = jax.tree.leaves(points)
    shapes = {
        jax.tree_util.keystr(k): x.shape for k, x in jax.tree.leaves_with_path(points)
    }
    lengths = {shape[:1] for shape in shapes.values()}
    got = ", ".join(f"starts{key} of shape {shape}" for key, shape in shapes.items())
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "starts must be a count, or hold one or more points along a leading axis"
            f" of the same length in every leaf, got {got or starts}."
        )
    if isinstance(objective, Landscape):
        size = len(objective.domain)
        if not isinstance(points, np.ndarray) or points.shape[1:] != (size,):
            raise ValueError(
                f"starts must be an array of shape (count, {size}) for this landscape,"
                f" got {got}."
            )
    for leaf in leaves:
        if len(bad := np.argwhere(~np.isfinite(leaf))):
            raise ValueError(f"starts has NaN or infinity in point {bad[0, 0]}.")
    return points


def _is_array_like(node: Any) -> bool:
    """Nested numbers, or a list of points of one shape. Anything else is a pytree."""
    if not isinstance(node, list | tuple) or hasattr(node, "_fields"):
        return False
    if all(isinstance(x, numbers.Number) or _is_array_like(x) for x in node):
        return True
    shapes = {getattr(x, "shape", None) for x in node}
    return isinstance(node, list) and len(shapes) == 1 and None not in shapes


def _float_array(path: Any, leaf: Any) -> np.ndarray:
    if is_key(leaf):
        raise not_an_array("starts", path, leaf)
    for part in jax.tree.leaves(leaf):
        refuse_mask(f"starts{jax.tree_util.keystr(path)}", part)
    try:
        array = np.asarray(leaf)
    except ValueError as error:
        raise ValueError(f"starts has points of unequal shapes: {error}") from None
    is_float = jnp.issubdtype(array.dtype, jnp.floating)
    if array.dtype.kind in "OSU":
        raise not_an_array("starts", path, leaf)
    if not is_float and array.dtype.kind not in "iu":
        raise TypeError(
            f"starts must hold real numbers, but starts{jax.tree_util.keystr(path)} has"
            f" dtype {array.dtype}."
        )
    has_dtype = any(hasattr(x, "__array__") for x in jax.tree.leaves(leaf))
    return array if is_float and has_dtype else array.astype(jnp.result_type(float))


def _as_list(name: str, given: Any) -> list[Any]:
    """Numbers become Python's own. Values that are arrays or keys stay as they are."""
    refuse_mask(name, given)
    is_single = isinstance(given, str) or getattr(given, "ndim", None) == 0
    if is_single or not isinstance(given, Iterable):
        given = [given]
    elif hasattr(given, "__array__") and not isinstance(given, jax.Array):
        given = np.asarray(given)  # A data frame would give the names of its columns.
    return [x if _stays(x) else plain(x) for x in given]


def _stays(value: Any) -> bool:
    return is_key(value) or np.ma.isMaskedArray(value) or getattr(value, "ndim", 0) > 0
