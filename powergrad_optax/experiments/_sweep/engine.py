"""Takes runs to their end, and drops them as they finish.

The runs advance a stretch of steps at a time, in blocks of one fixed width. Once the
live ones fit in fewer blocks, they are packed together.
"""

import operator
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from powergrad_optax.experiments._sweep.plan import (
    GroupJob,
    Plan,
    block_width,
    prepare,
)
from powergrad_optax.experiments._sweep.program import ROUND, empty_block
from powergrad_optax.experiments._sweep.request import Request
from powergrad_optax.experiments._sweep.results import (
    CONVERGED,
    DIVERGED,
    Columns,
    store,
)
from powergrad_optax.experiments._sweep.rule import RunState, Seen, Shared

# A call should end within this many seconds, so that an interrupt is noticed.
_PATIENCE = 0.5
_SHORTEST = 256  # The steps of a stretch, unless a record cuts it.


Report = Callable[[int], None]  # It is told of each run-step done.
Check = Callable[[np.ndarray, np.ndarray], None]  # Of runs' last points and values.
Inputs = tuple[dict[str, np.ndarray], list[np.ndarray]]  # Keywords, and points' leaves.


def run_rows(
    plan: Plan,
    rows: np.ndarray,
    report: Report = lambda _: None,
    check: Check | None = None,
) -> Columns:
    """These rows of the result, whose order is (cell, start)."""
    cells, starts = np.divmod(rows, plan.request.starts)
    out, leaves = plan.request.allocate(len(rows)), jax.tree.leaves(plan.request.points)
    for number, job in enumerate(plan.jobs):
        if (mine := np.isin(cells, job.group.cells)).any():
            index = np.searchsorted(job.group.cells, cells[mine])
            keywords = {key: x[index] for key, x in job.group.keywords.items()}
            inputs = keywords, [x.take(starts[mine], 0) for x in leaves]
            done = run_job(plan, job, inputs, prepare(plan, number)(), report, check)
            if mine.all():
                return done
            store(out, mine, done)
    return out


def run_job(
    plan: Plan,
    job: GroupJob,
    inputs: Inputs,
    executable: Callable[..., RunState],
    report: Report,
    check: Check | None = None,
) -> Columns:
    """`check` sees each run as soon as it has reached the target or its end."""
    request, like = plan.request, job.group.rule.run
    width, count = block_width(plan, job), len(inputs[1][0])
    target = np.asarray(request.target, like.latest.value.dtype)
    shared = Shared(np.int32(request.steps), target, plan.args)
    out = request.allocate(count)
    held, recorded, pace = np.arange(count), 0, 0.0  # `held`: each slot's row of `out`.
    blocks = _first_blocks(job, inputs, width)

    def advance(block: RunState, t0: int, t1: int) -> RunState:
        nonlocal pace
        while t0 < t1:
            first = _SHORTEST if job.scalars else 1
            end = min(t1, t0 + (_in_rounds(_PATIENCE / pace) if pace else first))
            begin = time.perf_counter()
            block = executable(block, job.data, shared, np.int32(t0), np.int32(end))
            block.latest.before.block_until_ready()
            pace, t0 = max(time.perf_counter() - begin, 1e-6) / (end - t0), end
            report(0)
        return block

    going, unchecked = np.ones((2, count), bool)
    for t0, t1 in _stretches(request):
        live = int(going.sum())
        for i, block in enumerate(blocks):
            blocks[i] = advance(block, t0, t1)
            report(int(going[i * width : (i + 1) * width].sum()) * (t1 - t0))
        before = _join([block.latest.before for block in blocks], len(held))
        going = (before == t1) & (t1 <= request.steps)
        if check:
            kept = [block.at_target or block.latest for block in blocks]
            has_ended = (_join([x.before for x in kept], len(held)) < t1) | ~going
            if (new := has_ended & unchecked[held]).any():
                seen = jax.tree.map(operator.itemgetter(new), _join(kept, len(held)))
                check(_flat_point(seen, target)[0], seen.value)
                unchecked[held[new]] = False
        if request.record_at[recorded:][:1].tolist() == [t1 - 1]:
            latest = _join([block.latest for block in blocks], len(held))
            _record(out, held, slice(recorded, recorded + 1), latest, target)
            recorded += 1
        report((live - int(going.sum())) * (request.steps + 1 - t1))
        if going.sum() <= (len(blocks) - 1) * width:
            seen = _join([(x.latest, x.at_target) for x in blocks], len(held))
            latest, at_target = jax.tree.map(operator.itemgetter(~going), seen)
            # A run that leaves holds its last point from there on.
            _record(out, held[~going], slice(recorded, None), latest, target)
            _finish(out, held[~going], at_target or latest, target)
            if not going.any():
                break
            blocks = _split(_join(blocks, len(held)), np.flatnonzero(going), width)
            held, going = held[going], going[going]
    return out


def _first_blocks(job: GroupJob, inputs: Inputs, width: int) -> list[RunState]:
    """The program fills in all but the inputs when it starts at step 0."""
    empty = empty_block(job.group.rule, width)
    given = empty._replace(keywords=inputs[0], params=inputs[1])
    if job.scalars:
        empty, given = map(job.scalars.separated, (empty, given))
    parts = _split((given.keywords, given.params), np.arange(len(inputs[1][0])), width)
    return [empty._replace(keywords=x, params=y) for x, y in parts]


def _split(pool: Any, index: np.ndarray, width: int) -> list[Any]:
    """Blocks of the runs at `index`. The last run is repeated to fill the last one."""
    index = np.pad(index, (0, -len(index) % width), "edge").reshape(-1, width)
    leaves, structure = jax.tree.flatten(pool)
    columns = [x.take(index, 0) for x in leaves]
    return [structure.unflatten(block) for block in zip(*columns, strict=True)]


def _join(blocks: Any, count: int) -> Any:
    return jax.tree.map(
        lambda *xs: np.concatenate(list(map(np.asarray, xs)))[:count], *blocks
    )


def _stretches(request: Request) -> Iterator[tuple[int, int]]:
    """Ranges that cover the points after 0 to `steps` updates, cut at each record."""
    t = 0
    for stop in [*(request.record_at + 1).tolist(), request.steps + 1]:
        while t < stop:
            # Long enough to hide the cost of a call; short enough to drop runs soon.
            length = _in_rounds(min(max(_SHORTEST, t // 2), 5000))
            end = stop if stop - t < 1.5 * length else t + length
            yield t, end
            t = end


def _in_rounds(steps: float) -> int:
    """In whole rounds if there is room for one, and otherwise at least one step."""
    return int(steps // ROUND) * ROUND or max(1, int(steps))


def _flat_point(seen: Seen, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each run's coordinates, and whether it has not diverged.

    The logarithm of a perfect fit is -inf, which is below any target.
    """
    parts = [x.reshape(len(x), int(np.prod(x.shape[1:]))) for x in seen.point]
    point = np.concatenate([x.astype(seen.value.dtype) for x in parts], axis=1)
    is_sound = np.isfinite(seen.value) | (seen.value < target)
    # NumPy reduces short rows slowly, so each coordinate gets a long one.
    return point, is_sound & np.isfinite(point.T, order="C").all(axis=0)


def _record(
    out: Columns, rows: np.ndarray, when: slice, seen: Seen, target: np.ndarray
) -> None:
    if "value" not in out:
        return
    point, sound = _flat_point(seen, target)
    # Infinity, unlike NaN, is not skipped by xarray's means.
    out["value"][rows, when] = np.where(sound, seen.value, np.inf)[:, None]
    if "path" in out:
        out["path"][rows, when] = np.where(sound[:, None], point, np.nan)[:, None]


def _finish(out: Columns, rows: np.ndarray, seen: Seen, target: np.ndarray) -> None:
    point, sound = _flat_point(seen, target)
    converged = sound & (seen.value < target)
    out["final_point"][rows], out["final_value"][rows] = point, seen.value
    out["steps_to_converge"][rows] = np.where(converged, seen.before, np.inf)
    out["outcome"][rows[converged]] = CONVERGED
    out["outcome"][rows[~sound]] = DIVERGED
