"""Runs one chunk of a group to its end, dropping runs as they finish.

The chunk's runs live in NumPy arrays. They advance a stretch of steps at a time, in
blocks of one fixed width, and after each stretch the live ones are packed together.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from powergrad_optax.experiments._sweep.groups import Group
from powergrad_optax.experiments._sweep.program import Run, is_live, map_axes
from powergrad_optax.experiments._sweep.results import CONVERGED, DIVERGED, allocate


class Settings(NamedTuple):
    steps: int
    target: float
    record_at: np.ndarray
    record_paths: bool


def locate(group: Group, runs: range) -> tuple[np.ndarray, np.ndarray]:
    """The start and the group's cell of each run.

    Cells vary fastest, so that every chunk has its share of the slow ones.
    """
    return np.divmod(np.arange(runs.start, runs.stop), len(group.cells))


def run_chunk(
    group: Group,
    runs: range,
    points: Any,
    settings: Settings,
    executable: Any,
    shape: tuple[int, int],
    report: Callable[[int], None],
) -> dict[str, np.ndarray]:
    """The result's columns for these runs. `report` is told of each run-step done."""
    program = group.program
    target = np.asarray(settings.target, program.dtype)
    start, cell = locate(group, runs)
    keywords = {key: values[cell] for key, values in group.keywords.items()}
    pool = map_axes(
        lambda x: np.zeros((len(runs), *x.shape), x.dtype),
        lambda x: np.zeros(x.shape, x.dtype),
        program.axes,
        program.run,
    )._replace(params=jax.tree.map(lambda leaf: leaf[start], points))
    size = sum(part.size for part in program.run.point)
    out = allocate(len(runs), size, program.dtype, *settings[2:])
    rows, recorded = np.arange(len(runs)), 0

    def select(run: Run, index: Any) -> Run:
        return map_axes(lambda x: x.take(index, 0), lambda x: x, program.axes, run)

    for t0, t1 in _stretches(settings):
        # The last run is repeated to fill the executable's shape.
        slots = np.minimum(np.arange(shape[0] * shape[1]), len(rows) - 1).reshape(shape)
        blocks = executable(
            {key: values[rows[slots]] for key, values in keywords.items()},
            select(pool, slots),
            np.int32(-(-len(rows) // shape[1])),
            target,
            np.int32(t0),
            np.int32(t1),
        )
        pool = select(
            map_axes(_unblock, np.asarray, program.axes, blocks), np.arange(len(rows))
        )
        point, value = pool.latest or (pool.point, pool.value)
        point = np.concatenate(point, axis=1)
        finite = np.isfinite(value) & np.isfinite(point).all(axis=1)
        going = finite if pool.latest else finite & is_live(value, target)
        going = going & (t1 <= settings.steps)
        if len(settings.record_at):
            # A run that leaves the pool holds its last point from there on.
            due = recorded + int(settings.record_at[recorded:][:1].tolist() == [t1 - 1])
            for mask, when in (
                (going, slice(recorded, due)),
                (~going, slice(recorded, None)),
            ):
                _record(out, rows[mask], when, point[mask], value[mask], finite[mask])
            recorded = due
        done = len(rows) * (t1 - t0)
        if not going.all():
            _finish(out, rows[~going], select(pool, np.flatnonzero(~going)), target)
            done += int((~going).sum()) * (settings.steps + 1 - t1)
            pool, rows = select(pool, np.flatnonzero(going)), rows[going]
        report(done)
        if not len(rows):
            break
    return out


def _unblock(x: jax.Array) -> np.ndarray:
    return np.asarray(x).reshape(x.shape[0] * x.shape[1], *x.shape[2:])


def _stretches(settings: Settings) -> Iterator[tuple[int, int]]:
    """Ranges that cover the points after 0 to `steps` updates, cut at each record."""
    t = 0
    for stop in [*(settings.record_at + 1).tolist(), settings.steps + 1]:
        while t < stop:
            # Long enough to hide the cost of a call; short enough to drop runs soon
            # and to notice an interrupt.
            end = min(stop, t + min(max(200, t // 3), 2000))
            yield t, end
            t = end


def _record(
    out: dict[str, np.ndarray],
    rows: np.ndarray,
    when: slice,
    point: np.ndarray,
    value: np.ndarray,
    finite: np.ndarray,
) -> None:
    # Infinity, unlike NaN, is not skipped by xarray's means.
    out["value"][rows, when] = np.where(finite, value, np.inf)[:, None]
    if "path" in out:
        out["path"][rows, when] = np.where(finite[:, None], point, np.nan)[:, None]


def _finish(
    out: dict[str, np.ndarray], rows: np.ndarray, ended: Run, target: np.ndarray
) -> None:
    point = np.concatenate(ended.point, axis=1)
    finite = np.isfinite(ended.value) & np.isfinite(point).all(axis=1)
    converged = finite & (ended.value < target)
    out["final_point"][rows], out["final_value"][rows] = point, ended.value
    out["steps_to_converge"][rows] = np.where(converged, ended.seen, np.inf)
    out["outcome"][rows[converged]] = CONVERGED
    out["outcome"][rows[~finite]] = DIVERGED
