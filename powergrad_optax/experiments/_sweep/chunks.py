"""Spreads the chunks of a sweep over threads and processes."""

from collections.abc import Callable
from concurrent import futures
from typing import Any

import numpy as np

from powergrad_optax.experiments._runs import checkpoints, devices
from powergrad_optax.experiments._runs.checkpoints import Folder
from powergrad_optax.experiments._runs.threads import thread_pool
from powergrad_optax.experiments._sweep.engine import locate, run_chunk, take
from powergrad_optax.experiments._sweep.plan import Plan, prepare
from powergrad_optax.experiments._sweep.results import Columns


def list_chunks(plan: Plan) -> list[tuple[int, range]]:
    """The job and the runs of each chunk, in the order of a checkpoint's numbers."""
    return [
        (i, runs[first : first + plan.chunk_size])
        for i, job in enumerate(plan.jobs)
        for runs in [range(plan.problem.starts * len(job.group.cells))]
        for first in runs[:: plan.chunk_size]
    ]


def rows_of(plan: Plan, job: int, runs: range | np.ndarray) -> np.ndarray:
    """A result's rows are in the order (cell, start)."""
    start, cell = locate(plan.jobs[job], _array(runs))
    return plan.jobs[job].group.cells[cell] * plan.problem.starts + start


def _array(runs: range | np.ndarray) -> np.ndarray:
    return np.arange(runs.start, runs.stop) if isinstance(runs, range) else runs


def store(columns: Columns, rows: np.ndarray, chunk: Columns) -> None:
    for name, column in columns.items():
        column[rows] = chunk[name]


def chunk_name(index: int) -> str:
    return f"chunk-{index:06d}"


def run_chunks(
    plan: Plan,
    todo: list[int],
    executables: dict[int, Callable[[], Any]],
    columns: Columns,
    folder: Folder | None,
    progress: bool | None,
) -> None:
    """Computes these chunks into `columns`. `executables` has the lowered jobs."""
    chunks = list_chunks(plan)
    work = (plan.problem.settings.steps + 1) * sum(len(chunks[i][1]) for i in todo)
    with thread_pool(plan.workers, plan.threads, work, progress) as pool:

        def compute(index: int) -> None:
            number, runs = chunks[index]
            job, executable = plan.jobs[number], executables[number]()
            chunk = run_chunk(
                plan, job, take(plan, job, _array(runs)), executable, pool.report
            )
            if folder:
                checkpoints.save_piece(folder, chunk_name(index), chunk)
            store(columns, rows_of(plan, number, runs), chunk)

        # This thread lowers each program while the others compile the ones before.
        for number in dict.fromkeys(chunks[index][0] for index in todo):
            if number not in executables:
                executables[number] = prepare(plan, plan.jobs[number])
            pool.submit(executables[number])
        for task in futures.as_completed([pool.submit(compute, i) for i in todo]):
            task.result()


def exchange(plan: Plan, columns: Columns) -> None:
    """Gives every process the chunks of the others. Process p has every p-th."""
    chunks, workers = list_chunks(plan), plan.workers
    for first in range(0, len(chunks), workers.processes):
        rows = [rows_of(plan, *chunk) for chunk in chunks[first:][: workers.processes]]
        mine = np.resize(rows[workers.rank % len(rows)], plan.chunk_size)
        for column in columns.values():
            for theirs, values in zip(rows, devices.gather(column[mine]), strict=False):
                column[theirs] = values[: len(theirs)]
