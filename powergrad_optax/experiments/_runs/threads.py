"""Threads that stop on Ctrl-C, and their progress bar."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any, NamedTuple

import jax
from tqdm import tqdm

from powergrad_optax.experiments._runs.devices import Workers, placed


class Pool(NamedTuple):
    submit: Callable[..., futures.Future[Any]]
    # Tasks tell it of the work they have done. It raises once they should stop.
    report: Callable[[int], None]
    bar: tqdm


@contextlib.contextmanager
def thread_pool(
    workers: Workers, threads: int, work: int, progress: bool | None
) -> Iterator[Pool]:
    """`work` is in steps. Leaving the block, for any reason, stops the tasks."""
    bar, lock, stop = (
        progress_bar(work, progress, " steps"),
        threading.Lock(),
        threading.Event(),
    )
    x64 = jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]

    def run(task: Callable[..., Any], *args: Any) -> Any:
        with jax.enable_x64(x64), placed(workers):  # Settings are local to a thread.
            return task(*args)

    def report(done: int) -> None:
        if stop.is_set():
            raise futures.CancelledError
        with lock:
            bar.update(done)

    executor = futures.ThreadPoolExecutor(threads)
    try:
        yield Pool(lambda task, *args: executor.submit(run, task, *args), report, bar)
    finally:
        stop.set()
        executor.shutdown(cancel_futures=True)
        bar.close()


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
