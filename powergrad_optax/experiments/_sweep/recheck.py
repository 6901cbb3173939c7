"""Computes saved runs again, for a checkpoint whose functions cannot be compared.

Another compiler rounds differently, and a chaotic run magnifies that without limit. So
a run that disagrees is computed a few more times from inputs nudged by about a rounding
error, and counts as changed only if that does not explain the difference.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax.experiments._sweep import chunks
from powergrad_optax.experiments._sweep.engine import Chunk, locate, run_chunk, take
from powergrad_optax.experiments._sweep.plan import Job, Plan, Settings
from powergrad_optax.experiments._sweep.results import DIVERGED, Columns

Executables = dict[int, Callable[[], Any]]

_FATE = "outcome", "steps_to_converge"
_FEW_TWINS, _MANY_TWINS = 6, 100
# In units of the dtype's precision: the size of a nudge, and what counts as equal.
_NUDGE, _EQUAL = 8, 64
# A difference may be this many times the largest that a nudge made.
_EXPLAINED = 20


def first_steps(
    plan: Plan, executables: Executables, version: int = 2
) -> dict[str, Any]:
    """The values of each job's first runs, at the start and before chaos can set in."""
    values: dict[str, list[float]] = {}
    brief = _brief(plan, version)
    for number, job in enumerate(plan.jobs):
        chunk = take(plan, job, _first_runs(plan, job))
        out = run_chunk(brief, job, chunk, executables[number]())["value"]
        values.setdefault("objective", out[:, 0].tolist())
        values.setdefault(_name(job), []).extend(out[:, -1].tolist())
    return values


def pick(
    plan: Plan,
    job: int,
    runs: np.ndarray,
    columns: Columns,
    most: int,
    all_if_few: bool,
) -> np.ndarray:
    """Some saved runs, with every cell of the grid and every outcome among them."""
    count = min(most, len(runs) if all_if_few else max(16, len(runs) // 8))
    runs = np.random.default_rng(0).permutation(runs)
    outcome = columns["outcome"][chunks.rows_of(plan, job, runs)]
    kinds = locate(plan.jobs[job], runs)[1] * 3 + outcome
    return np.union1d(runs[:count], runs[np.unique(kinds, return_index=True)[1]])


def find_change(
    plan: Plan,
    executables: Executables,
    manifest: dict[str, Any],
    columns: Columns,
    saved: dict[int, np.ndarray],
    picked: dict[int, np.ndarray],
) -> str | None:
    """Says which function no longer gives what was saved, if one does not."""

    # A sum that cancels is only as exact as its terms, for which the starts stand.
    first = np.nan_to_num(np.abs(manifest["samples"]["objective"]), nan=np.inf)
    value_scale = min(1.0, float(np.median(first)))

    def agrees(number: int, plan: Plan, chunk: Chunk, want: Columns) -> bool:
        job, executable = plan.jobs[number], executables[number]()
        return _agrees(plan, job, chunk, executable, want, value_scale)

    # Every saved run ended at a point whose value is known, and that is cheap to check.
    at_rest = _with(plan, Settings(0, -np.inf, np.zeros(0, int)))
    for number, runs in saved.items():
        for part in np.array_split(runs, -(-len(runs) // plan.chunk_size)):
            rows = chunks.rows_of(plan, number, part)
            part, rows = (x[columns["outcome"][rows] != DIVERGED] for x in (part, rows))
            chunk = take(plan, plan.jobs[number], part)
            chunk = chunk._replace(
                starts=_unflatten(columns["final_point"][rows], chunk)
            )
            want = {"final_value": columns["final_value"][rows]}
            if len(rows) and not agrees(number, at_rest, chunk, want):
                return "objective has changed, and gives other values than were saved"

    samples = {key: list(x) for key, x in manifest["samples"].items()}
    brief = _brief(plan, manifest["format_version"])
    for number, job in enumerate(plan.jobs):
        chunk = take(plan, job, _first_runs(plan, job))
        count, name = len(chunk.starts[0]), _name(job)
        early, samples[name] = (
            samples.get(name, [])[:count],
            samples.get(name, [])[count:],
        )
        is_same = len(early) == count
        is_same = is_same and agrees(number, brief, chunk, {"last": np.array(early)})
        if is_same and number in picked:
            rows = chunks.rows_of(plan, number, picked[number])
            want = {key: column[rows] for key, column in columns.items()}
            is_same = agrees(number, plan, take(plan, job, picked[number]), want)
        if not is_same:
            return f"{name} has changed, or the objective has: saved runs differ"
    return None


def _agrees(
    plan: Plan,
    job: Job,
    chunk: Chunk,
    executable: Any,
    want: Columns,
    value_scale: float,
) -> bool:
    def compute(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        out = run_chunk(plan, job, chunk, executable)
        return _table(
            {key: out[key] if key in out else out["value"][:, -1] for key in want}
        )

    precision = max(float(jnp.finfo(x.dtype).eps) for x in chunk.starts)
    (saved_fate, saved), (fate, got) = _table(want), compute(chunk)
    point_scale = min(
        1.0, max(float(abs(x).max()) for x in jax.tree.leaves(plan.problem.points))
    )
    floors = {
        key: np.full_like(
            x[:1], point_scale if key in ("final_point", "path") else value_scale
        )
        for key, x in want.items()
        if key not in _FATE
    }
    scale = np.nan_to_num(abs(got), posinf=0) + _table(floors)[1]
    allowed = _EQUAL * min(precision, 2.0**-12) * scale
    gap, is_other_fate = _distance(saved, got), (saved_fate != fate).any(axis=1)
    if not (odd := is_other_fate | (gap > allowed).any(axis=1)).any():
        return True

    def explain(runs: np.ndarray, twins: int) -> tuple[np.ndarray, np.ndarray]:
        """Whether a nudge moves each run as far as it differs, and if it is chaotic."""
        each, rng = np.tile(runs, twins), np.random.default_rng(0)
        fates, numbers = compute(jax.tree.map(lambda x: _nudge(x[each], rng), chunk))
        spread = _distance(numbers, got[each]).reshape(twins, len(runs), -1).max(axis=0)
        is_unsettled = (
            (fates != fate[each]).reshape(twins, len(runs), -1).any(axis=(0, 2))
        )
        is_near = (gap[runs] <= allowed[runs] + _EXPLAINED * spread).all(axis=1)
        is_chaotic = is_unsettled | (spread > 100 * allowed[runs]).any(axis=1)
        return is_unsettled | (is_near & ~is_other_fate[runs]), is_chaotic

    # A few twins cannot show all that chaos may do, so a rare surprise proves nothing
    # unless the run stays calm under many more.
    is_explained, is_chaotic = explain(np.flatnonzero(odd), _FEW_TWINS)
    if (~is_explained).sum() > max(3, 0.1 * is_chaotic.sum()):
        return False
    calm = np.flatnonzero(odd)[~is_explained & ~is_chaotic]
    return not len(calm) or bool(np.logical_or(*explain(calm, _MANY_TWINS)).all())


def _nudge(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    size = _NUDGE * float(jnp.finfo(x.dtype).eps) * rng.uniform(-1, 1, x.shape)
    return (x.astype(float) * (1 + size)).astype(x.dtype)


def _table(columns: Columns) -> tuple[np.ndarray, np.ndarray]:
    """A row for each run: how it ended, and its other numbers."""
    count = len(next(iter(columns.values())))
    flat = {key: x.reshape(count, -1).astype(float) for key, x in columns.items()}
    fate = [flat.pop(key, np.zeros((count, 1))) for key in _FATE]
    numbers = np.hstack(list(flat.values()))
    numbers[fate[0][:, 0] == DIVERGED] = 0  # The way to infinity says nothing.
    return np.hstack(fate), numbers


def _distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        gap = np.nan_to_num(abs(a - b), nan=np.inf, posinf=np.inf)
    return np.where(np.isfinite(a) | np.isfinite(b), gap, 0)


def _name(job: Job) -> str:
    return f"optimizers[{job.group.name!r}]"


def _first_runs(plan: Plan, job: Job) -> np.ndarray:
    return np.arange(
        min(64, plan.chunk_size, plan.problem.starts * len(job.group.cells))
    )


def _brief(plan: Plan, version: int) -> Plan:
    """Format 1 sampled three steps, whatever the sweep's limit and target."""
    steps, target = min(plan.problem.settings.steps, 20), plan.problem.settings.target
    if version == 1:
        steps, target = 3, -np.inf
    return _with(plan, Settings(steps, target, np.unique([0, steps])))


def _with(plan: Plan, settings: Settings) -> Plan:
    return plan._replace(problem=plan.problem._replace(settings=settings))


def _unflatten(flat: np.ndarray, like: Chunk) -> list[np.ndarray]:
    ends = np.cumsum([int(np.prod(x.shape[1:])) for x in like.starts])
    parts = zip(np.split(flat, ends[:-1], axis=1), like.starts, strict=True)
    return [part.reshape(x.shape).astype(x.dtype) for part, x in parts]
