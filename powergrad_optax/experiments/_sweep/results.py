"""The result of a sweep as an xarray dataset."""

from typing import Any

import jax
import numpy as np
import xarray as xr

from powergrad_optax.experiments._runs.migrations import RESULT_VERSIONS

Columns = dict[str, np.ndarray]
OUT_OF_STEPS, CONVERGED, DIVERGED = range(3)
_OUTCOMES = np.array(["out of steps", "converged", "diverged"], object)
# Each variable's dimensions, after (optimizer, *grid, start).
_VARIABLES = {
    "steps_to_converge": (),
    "outcome": (),
    "final_value": (),
    "final_point": ("coordinate",),
    "value": ("step",),
    "path": ("step", "coordinate"),
}
RESERVED_NAMES = (
    "optimizer",
    "start",
    "step",
    "coordinate",
    "start_point",
    "step_limit",
    *_VARIABLES,
)


def allocate(
    runs: int, size: int, dtype: np.dtype, record_at: np.ndarray, record_paths: bool
) -> Columns:
    """The result's variables, with a row for each run, for points of `size` numbers."""
    columns = {
        "steps_to_converge": np.zeros(runs),
        "outcome": np.full(runs, OUT_OF_STEPS, np.int8),
        "final_value": np.zeros(runs, dtype),
        "final_point": np.zeros((runs, size), dtype),
    }
    if len(record_at):
        columns["value"] = np.zeros((runs, len(record_at)), dtype)
    if record_paths:
        columns["path"] = np.zeros((runs, len(record_at), size), dtype)
    return columns


def store(columns: Columns, rows: np.ndarray, part: Columns) -> None:
    for name, column in columns.items():
        column[rows] = part[name]


def bytes_per_run(columns: Columns) -> int:
    """What a run takes in the dataset, given columns of any length."""
    rows = (x.itemsize * int(np.prod(x.shape[1:])) for x in columns.values())
    return sum(rows) + _OUTCOMES.itemsize


def to_dataset(
    columns: Columns,
    labels: dict[str, np.ndarray],
    points: Any,
    record_at: np.ndarray,
    attrs: dict[str, Any],
) -> xr.Dataset:
    """`labels` has the coordinates of the optimizers and of the grid."""
    flat = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(points)]
    start_point = np.concatenate(flat, axis=1).astype(columns["final_point"].dtype)
    coords = labels | {"start": np.arange(len(start_point))}
    dims, shape = tuple(coords), tuple(map(len, coords.values()))
    columns = columns | {"outcome": _OUTCOMES[columns["outcome"]]}
    variables = {
        name: (dims + _VARIABLES[name], column.reshape(shape + column.shape[1:]))
        for name, column in columns.items()
    }
    # Unlike an attribute, this stays right when sweeps are merged. It takes no memory.
    variables["step_limit"] = dims, np.broadcast_to(attrs["steps"], shape)
    variables["start_point"] = ("start", "coordinate"), start_point
    coords["coordinate"] = _coordinate_labels(points)
    if len(record_at):
        coords["step"] = record_at
    return xr.Dataset(
        variables, coords, attrs | {"format_version": RESULT_VERSIONS["sweep"]}
    )


def _coordinate_labels(points: Any) -> np.ndarray:
    if isinstance(points, np.ndarray):
        return np.arange(points[0].size)
    return np.array(
        [
            jax.tree_util.keystr(path, simple=True, separator=".")
            + (str(list(index)) if index else "")
            for path, leaf in jax.tree.leaves_with_path(points)
            for index in np.ndindex(leaf.shape[1:])
        ]
    )
