"""Threads that stop on Ctrl-C, and their progress bar."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any, NamedTuple

from tqdm import tqdm

from powergrad_optax.experiments._runs import settings
from powergrad_optax.experiments._runs.devices import Workers, placed
from powergrad_optax.experiments._runs.progress import progress_bar


class Pool(NamedTuple):
    submit: Callable[..., futures.Future[Any]]
    # A task calls it with the steps it has taken. It raises once the task should stop.
    report: Callable[[int], None]
    bar: tqdm


@contextlib.contextmanager
def thread_pool(
    workers: Workers, threads: int, work: int, progress: bool | None
) -> Iterator[Pool]:
    """`work` is in steps. Leaving the block, for any reason, stops the tasks."""
    bar, callers = progress_bar(work, progress, " steps"), settings.capture()
    lock, stop = threading.Lock(), threading.Event()

    def run(task: Callable[..., Any], *args: Any) -> Any:
        with settings.applied(callers), placed(workers):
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
