"""Spreads the chunks of a sweep over threads, devices and processes."""

import math
import os
import sys
import threading
from concurrent import futures
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from tqdm import tqdm

from powergrad_optax.experiments._runs import checkpoint as _checkpoint
from powergrad_optax.experiments._sweep.engine import Settings, locate, run_chunk
from powergrad_optax.experiments._sweep.groups import Group

# On CPU, a block of this many two-dimensional runs stays in the first-level cache.
CPU_WIDTH = 512
_CHUNK_RUNS = 1 << 14
_CHUNK_BYTES = 1 << 25


class Workers(NamedTuple):
    threads: int
    mesh: Mesh | None  # This process's devices, along one axis.
    processes: int
    rank: int


def count_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def find_workers(threads: int | None, mesh: Mesh | None) -> Workers:
    processes, rank, local = 1, 0, None
    if mesh is not None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}.")
        processes = len({device.process_index for device in mesh.devices.flat})
        if not mesh.local_devices or processes not in (1, jax.process_count()):
            raise ValueError("mesh must span this process alone, or every process.")
        rank = jax.process_index() if processes > 1 else 0
        local = Mesh(np.array(mesh.local_devices), ("runs",))
    if threads is None:
        threads = max(1, count_cores() // (local.size if local else 1))
    return Workers(threads, local, processes, rank)


def choose_chunk_size(
    groups: list[Group], starts: int, recorded_bytes: int, workers: Workers
) -> int:
    """As large as memory allows, while every worker still has a chunk."""
    leaves = (jax.tree.leaves(group.program.run) for group in groups)
    run_bytes = max(sum(x.size * x.dtype.itemsize for x in run) for run in leaves)
    most = max(1, min(_CHUNK_RUNS, _CHUNK_BYTES // (run_bytes + recorded_bytes)))
    # Processes must agree, and may differ in their cores.
    hands = workers.threads if workers.processes == 1 else 4 * workers.processes
    runs = starts * max(len(group.cells) for group in groups)
    shares = math.ceil(hands / len(groups))
    return math.ceil(runs / (shares * math.ceil(runs / most / shares)))


def block_shape(chunk_size: int, workers: Workers) -> tuple[int, int]:
    """How many blocks hold a chunk, and how many runs each has over all devices."""
    devices = workers.mesh.size if workers.mesh else 1
    blocks, width = 1, math.ceil(chunk_size / devices)
    if jax.default_backend() == "cpu" and width > 64:
        blocks = math.ceil(width / CPU_WIDTH)
        width = 16 * math.ceil(width / blocks / 16)  # In whole vectors.
    return blocks, width * devices


def run_all(
    groups: list[Group],
    points: Any,
    settings: Settings,
    chunk_size: int,
    workers: Workers,
    folder: Path | None,
    progress: bool | None,
    columns: dict[str, np.ndarray],
) -> None:
    """Fills `columns`, whose rows are the runs in the order (cell, start)."""
    starts = len(jax.tree.leaves(points)[0])
    chunks = [
        (group, runs[first : first + chunk_size])
        for group in groups
        for runs in [range(starts * len(group.cells))]
        for first in runs[::chunk_size]
    ]
    mine = range(workers.rank, len(chunks), workers.processes)

    def rows(index: int) -> np.ndarray:
        start, cell = locate(*chunks[index])
        return chunks[index][0].cells[cell] * starts + start

    def store(index: int, chunk: dict[str, np.ndarray]) -> None:
        where = rows(index)
        for name, column in columns.items():
            column[where] = chunk[name]

    todo = []
    for index in mine:
        if folder and (chunk := _checkpoint.load_chunk(folder, index)):
            store(index, chunk)
        else:
            todo.append(index)

    shape, x64 = block_shape(chunk_size, workers), jnp.result_type(float) == np.float64
    work = (settings.steps + 1) * sum(len(chunks[i][1]) for i in todo)
    bar = progress_bar(work, progress, " steps")
    lock, stop = threading.Lock(), threading.Event()

    def report(done: int) -> None:
        if stop.is_set():
            raise futures.CancelledError
        with lock:
            bar.update(done)

    def compute(index: int, executable: Any) -> None:
        with jax.enable_x64(x64):  # The setting is local to a thread.
            chunk = run_chunk(
                *chunks[index], points, settings, executable(), shape, report
            )
        if folder:
            _checkpoint.save_chunk(folder, index, chunk)
        store(index, chunk)

    pool = futures.ThreadPoolExecutor(workers.threads)
    try:
        # This thread lowers each program while the others compile the ones before.
        executables = {}
        for program in dict.fromkeys(chunks[i][0].program for i in todo):
            executables[program] = program.lower(shape, workers.mesh)
            pool.submit(executables[program])
        tasks = [
            pool.submit(compute, i, executables[chunks[i][0].program]) for i in todo
        ]
        for task in futures.as_completed(tasks):
            task.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
        bar.close()

    if workers.processes > 1:
        for first in range(0, len(chunks), workers.processes):
            turn = range(len(chunks))[first : first + workers.processes]
            _exchange(columns, [rows(i) for i in turn], workers.rank, chunk_size)


def _exchange(
    columns: dict[str, np.ndarray], rows: list[np.ndarray], rank: int, size: int
) -> None:
    """Gives every process the `rows[p]` that process p has computed."""
    mine = np.resize(rows[rank % len(rows)], size)
    for column in columns.values():
        everyone = multihost_utils.process_allgather(column[mine].view(np.uint8))
        for theirs, values in zip(rows, everyone, strict=False):
            column[theirs] = np.asarray(values).view(column.dtype)[: len(theirs)]


def progress_bar(total: int, show: bool | None, unit: str) -> tqdm:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return tqdm(
        total=total,
        unit=unit,
        unit_scale=total > 1000,
        leave=False,
        delay=0 if show else 2,
        disable=not (in_notebook or sys.stderr.isatty() if show is None else show),
    )
