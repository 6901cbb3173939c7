"""Computes saved runs again, for a checkpoint whose functions cannot be compared."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax.experiments._runs import recheck
from powergrad_optax.experiments._runs.recheck import Table
from powergrad_optax.experiments._sweep import chunks
from powergrad_optax.experiments._sweep.engine import Inputs, run_rows
from powergrad_optax.experiments._sweep.plan import Plan, Settings
from powergrad_optax.experiments._sweep.results import DIVERGED, Columns

# How many saved runs of each program are computed again. After an upgrade that happens
# once; with a host callback, on every resume.
_AFTER_UPGRADE, _EVERY_TIME = 4096, 256
_FATE = "outcome", "steps_to_converge"
_MANY_TWINS = 100
_EQUAL = 64  # In units of the dtype's precision.


def first_steps(plan: Plan) -> dict[str, list[float]]:
    """The values of the first runs, at the start and before chaos can set in."""
    values: dict[str, list[float]] = {}
    for name, rows in _first_rows(plan).items():
        out = run_rows(_brief(plan, is_format_1=False), rows)["value"]
        values.setdefault("objective", out[:, 0].tolist())
        values[name] = out[:, -1].tolist()
    return values


def pick(
    plan: Plan, saved: np.ndarray, columns: Columns, is_upgrade: bool
) -> np.ndarray:
    """Some saved rows, with every cell of the grid and every outcome among them."""
    saved, starts = np.random.default_rng(0).permutation(saved), plan.problem.starts
    kinds = saved // starts * 3 + columns["outcome"][saved]
    picked = [saved[np.unique(kinds, return_index=True)[1]]]
    for cells in plan.layout:
        rows = saved[np.isin(saved // starts, cells)]
        some = min(_EVERY_TIME, max(16, len(rows) // 8))
        picked.append(rows[: _AFTER_UPGRADE if is_upgrade else some])
    return np.unique(np.concatenate(picked))


def find_change(
    plan: Plan,
    manifest: dict[str, Any],
    columns: Columns,
    saved: np.ndarray,
    picked: np.ndarray,
) -> str | None:
    """Says which function no longer gives what was saved, if one does not."""
    samples = manifest["samples"]
    # A sum that cancels is only as exact as its terms, for which the starts stand.
    first = np.nan_to_num(np.abs(samples["objective"]), nan=np.inf)
    agrees = functools.partial(_agrees, value_scale=min(1.0, float(np.median(first))))

    # Every saved run ended at a point whose value is known, and that is cheap to check.
    at_rest = _with(plan, Settings(0, -np.inf, np.zeros(0, int)))
    finite = saved[columns["outcome"][saved] != DIVERGED]
    for i in range(0, len(finite), plan.chunk_size):
        rows = finite[i : i + plan.chunk_size]
        want = {"final_value": columns["final_value"][rows]}
        if not agrees(at_rest, rows, want, starts=columns["final_point"]):
            return "objective has changed, and gives other values than were saved"

    brief = _brief(plan, manifest["format_version"] == 1)
    owners = np.array_split(
        np.arange(len(columns["outcome"])), len(plan.problem.optimizers)
    )
    for (name, rows), own in zip(_first_rows(plan).items(), owners, strict=True):
        early, some = np.array(samples.get(name, [])), np.intersect1d(picked, own)
        want = {key: column[some] for key, column in columns.items()}
        is_same = len(early) == len(rows) and agrees(brief, rows, {"last": early})
        if not is_same or (len(some) and not agrees(plan, some, want)):
            return f"{name} has changed, or the objective has: saved runs differ"
    return None


def _agrees(
    plan: Plan,
    rows: np.ndarray,
    want: Columns,
    value_scale: float,
    starts: np.ndarray | None = None,
) -> bool:
    """`starts` may hold a flat point for every row of the result to start from."""
    rng, leaves = np.random.default_rng(0), jax.tree.leaves(plan.problem.points)

    def compute(rows: np.ndarray, is_nudged: bool) -> Table:
        def change(rows: np.ndarray, inputs: Inputs) -> Inputs:
            if starts is not None:
                inputs = inputs[0], _unflatten(starts[rows], inputs[1])
            if is_nudged:
                return jax.tree.map(lambda x: recheck.nudge(x, rng), inputs)
            return inputs

        out = run_rows(plan, rows, change=change)
        if "last" in want:
            return _table({"last": out["value"][:, -1]})
        return _table({key: out[key] for key in want})

    def make_twins(some: np.ndarray, count: int) -> Table:
        return compute(np.tile(rows[some], count), is_nudged=True)

    point_scale = min(1.0, max(float(abs(x).max()) for x in leaves))
    floors = {
        key: np.full_like(
            x[:1], point_scale if key in ("final_point", "path") else value_scale
        )
        for key, x in want.items()
        if key not in _FATE
    }
    again = compute(rows, is_nudged=False)
    scale = np.nan_to_num(abs(again.numbers), posinf=0) + _table(floors).numbers
    precision = max(float(jnp.finfo(x.dtype).eps) for x in leaves)
    allowed = _EQUAL * min(precision, 2.0**-12) * scale
    return recheck.agree(_table(want), again, allowed, make_twins, _MANY_TWINS)


def _table(columns: Columns) -> Table:
    count = len(next(iter(columns.values())))
    flat = {key: x.reshape(count, -1).astype(float) for key, x in columns.items()}
    fate = [flat.pop(key, np.zeros((count, 1))) for key in _FATE]
    numbers = np.hstack(list(flat.values()))
    numbers[fate[0][:, 0] == DIVERGED] = 0  # The way to infinity says nothing.
    return Table(numbers, np.hstack(fate))


def _first_rows(plan: Plan) -> dict[str, np.ndarray]:
    """For each optimizer, up to 64 runs from each of its lists of cells."""
    names = {job.group.cells[0]: job.group.name for job in plan.jobs}
    found: dict[str, list[np.ndarray]] = {}
    for chunk in chunks.list_chunks(plan):
        if chunk.runs.start == 0:
            name = f"optimizers[{names[chunk.cells[0]]!r}]"
            found.setdefault(name, []).append(chunks.rows_of(plan, chunk)[:64])
    return {name: np.concatenate(rows) for name, rows in found.items()}


def _brief(plan: Plan, is_format_1: bool) -> Plan:
    """Format 1 sampled three steps, whatever the sweep's limit and target."""
    steps, target = min(plan.problem.settings.steps, 20), plan.problem.settings.target
    if is_format_1:
        steps, target = 3, -np.inf
    return _with(plan, Settings(steps, target, np.unique([0, steps])))


def _with(plan: Plan, settings: Settings) -> Plan:
    return plan._replace(problem=plan.problem._replace(settings=settings))


def _unflatten(flat: np.ndarray, like: list[np.ndarray]) -> list[np.ndarray]:
    ends = np.cumsum([x[0].size for x in like])
    parts = zip(np.split(flat, ends[:-1], axis=1), like, strict=True)
    return [part.reshape(x.shape).astype(x.dtype) for part, x in parts]
