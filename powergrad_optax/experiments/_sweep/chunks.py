"""Spreads the chunks of a sweep over threads and processes."""

from concurrent import futures
from typing import NamedTuple

import numpy as np

from powergrad_optax.experiments._runs import devices
from powergrad_optax.experiments._runs.checkpoints import Save
from powergrad_optax.experiments._runs.threads import thread_pool
from powergrad_optax.experiments._sweep import default_target
from powergrad_optax.experiments._sweep.engine import run_rows
from powergrad_optax.experiments._sweep.plan import Plan, prepare
from powergrad_optax.experiments._sweep.results import Columns, store


class Chunk(NamedTuple):
    name: str  # Of its file in a checkpoint.
    cells: np.ndarray
    runs: range  # Cells vary fastest, so that each chunk has its share of slow ones.


def list_chunks(plan: Plan) -> list[Chunk]:
    chunks, size = [], plan.chunk_size
    for cells in plan.layout:
        runs = range(plan.request.starts * len(cells))
        for first in runs[::size]:
            name = f"chunk-{len(chunks):06d}"
            chunks.append(Chunk(name, cells, runs[first : first + size]))
    return chunks


def rows_of(plan: Plan, chunk: Chunk) -> np.ndarray:
    runs = np.arange(chunk.runs.start, chunk.runs.stop)
    start, cell = np.divmod(runs, len(chunk.cells))
    return chunk.cells[cell] * plan.request.starts + start


def run_chunks(
    plan: Plan,
    saved: frozenset[str],
    columns: Columns,
    save: Save | None,
) -> None:
    """Computes this process's chunks into `columns`, but for those that are `saved`."""
    mine = list_chunks(plan)[plan.workers.rank :: plan.workers.processes]
    todo = [chunk for chunk in mine if chunk.name not in saved]
    work = (plan.request.steps + 1) * sum(len(chunk.runs) for chunk in todo)
    with thread_pool(plan.workers, plan.threads, work, plan.request.progress) as pool:

        def check(points: np.ndarray, values: np.ndarray) -> None:
            default_target.require_floor(probe.result, points, values)

        def compute(chunk: Chunk) -> None:
            rows = rows_of(plan, chunk)
            done = run_rows(plan, rows, pool.report, check if checks_floor else None)
            if checks_floor:
                default_target.require_above(done.get("value", ()))
            if save:
                save(chunk.name, done)
            store(columns, rows, done)

        # This thread lowers each program while the others compile the ones before.
        for number in range(len(plan.jobs)) if todo else ():
            pool.submit(prepare(plan, number))
        if checks_floor := default_target.may_fall_below_zero(plan):
            probe = pool.submit(default_target.compile_probe, plan)
        if plan.request.checks_target:  # It waits for the first program.
            default_target.require_room_to_fall(plan)
        if checks_floor:
            for rows in (rows_of(plan, x) for x in mine if x.name in saved):
                check(columns["final_point"][rows], columns["final_value"][rows])
                default_target.require_above(
                    columns["value"][rows] if "value" in columns else ()
                )
        for task in futures.as_completed([pool.submit(compute, x) for x in todo]):
            task.result()


def exchange(plan: Plan, columns: Columns) -> None:
    """Gives every process the chunks of the others. Process p has every p-th."""
    chunks, workers = list_chunks(plan), plan.workers
    for first in range(0, len(chunks), workers.processes):
        rows = [rows_of(plan, chunk) for chunk in chunks[first:][: workers.processes]]
        mine = np.resize(rows[workers.rank % len(rows)], plan.chunk_size)
        for column in columns.values():
            for theirs, values in zip(rows, devices.gather(column[mine]), strict=False):
                column[theirs] = values[: len(theirs)]
