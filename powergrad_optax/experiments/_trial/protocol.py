"""Makes the runs that the judge asks for, as many at once as it allows."""

import collections
import itertools
import pickle
import queue
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from powergrad_optax.experiments._judge import search as _search
from powergrad_optax.experiments._judge.runs import FINAL, Run
from powergrad_optax.experiments._runs import devices, threads
from powergrad_optax.experiments._trial.options import Options
from powergrad_optax.experiments._trial.records import (
    SCOUT,
    Job,
    Record,
    Records,
    costs_of,
)
from powergrad_optax.experiments._trial.store import Store


class Maker(NamedTuple):
    """A way to make runs."""

    submit: Callable[[Job], Future[Record]]
    describe: Callable[[Job], str]  # The note for an error that a run raises.
    scouts: bool = False


class Outcome(NamedTuple):
    records: dict[str, Records]
    loaded: int  # How many of them this process read from the checkpoint.


def run_protocol(
    options: Options,
    maker: Maker,
    store: Store | None,
    progress: bool | None,
    workers: devices.Workers | None = None,
) -> Outcome:
    """No optimizer waits for another, unless `workers` spans processes."""
    names = list(options.entries)
    records: dict[str, Records] = {name: {} for name in names}
    asked: dict[str, list[Run]] = {name: [] for name in names}
    arrived: dict[str, Records] = {name: {} for name in names}
    ahead = dict.fromkeys(names, _expect(0, options))

    def ask(name: str) -> list[Job]:
        records[name] |= {run: arrived[name].pop(run) for run in asked[name]}
        asked[name] = runs = _next_runs(name, records[name], options, maker.scouts)
        is_last = not runs or runs[0].stage == FINAL
        ahead[name] = 0 if is_last else _expect(len(records[name]) + len(runs), options)
        return [Job(name, run) for run in runs]

    with _Runner(maker, store, sum(ahead.values()), progress) as runner:
        advance = runner.advance
        if workers is not None and workers.processes > 1:
            advance = _shared(runner, workers)
        while any(asked.values()) or not any(records.values()):
            ready = [name for name in names if len(arrived[name]) == len(asked[name])]
            jobs = [job for name in ready for job in ask(name)]
            for job, record in advance(jobs, sum(ahead.values())).items():
                arrived[job.optimizer][job.run] = record
    return Outcome(records, runner.loaded)


def first_rate(name: str, records: Records, options: Options) -> float:
    return options.first_rates[name] or records[SCOUT].guess


def _next_runs(
    name: str, records: Records, options: Options, scouts: bool
) -> list[Run]:
    if scouts and not records:
        return [SCOUT]
    rate = first_rate(name, records, options)
    plan = _search.Plan(rate, options.seeds, options.max_runs)
    return _search.next_runs(costs_of(records), plan)


def _expect(asked: int, options: Options) -> int:
    """How many more runs an optimizer will probably ask for."""
    usual = max(_search.USUAL_TUNING_RUNS, asked) + options.seeds
    return max(min(usual, options.max_runs or usual) - asked, options.seeds)


class _Runner:
    """Loads or makes runs, and saves each as it ends. Leaving it cancels the rest."""

    def __init__(
        self, maker: Maker, store: Store | None, expected: int, progress: bool | None
    ) -> None:
        self._maker, self._store = maker, store
        self._bar = threads.progress_bar(expected, progress, " runs")
        self._waiting: collections.deque[Job] = collections.deque()
        self._flying: dict[Future[Record], Job] = {}
        self._done: queue.SimpleQueue[Future[Record]] = queue.SimpleQueue()
        self.loaded = 0

    def advance(self, jobs: list[Job], ahead: int) -> dict[Job, Record]:
        """Takes on `jobs`, and returns the next run to end, unless none is left."""
        self._waiting.extend(jobs)
        self._bar.total = self._bar.n + len(self._waiting) + len(self._flying) + ahead
        while self._waiting and self._done.empty():
            job = self._waiting.popleft()
            if self._store and (saved := self._store.load(job)):
                self.loaded += 1
                return {job: saved}
            future = self._maker.submit(job)
            self._flying[future] = job
            future.add_done_callback(self._done.put)
        if not self._flying:
            return {}
        future = self._done.get()
        job = self._flying[future]
        try:
            record = future.result()
        except Exception as error:
            error.add_note(self._maker.describe(job))
            raise
        if self._store:
            self._store.save(job, record)
        del self._flying[future]
        self._bar.update()
        return {job: record}

    def __enter__(self) -> "_Runner":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()
        started = [future for future in self._flying if not future.cancel()]
        for future in started:
            if self._store and future.done() and future.exception() is None:
                self._store.save(self._flying[future], future.result())


def _shared(
    runner: _Runner, workers: devices.Workers
) -> Callable[[list[Job], int], dict[Job, Record]]:
    """Processes take the jobs in turn, and then tell each other of all of them."""
    turns = itertools.cycle(range(workers.processes))

    def advance(jobs: list[Job], ahead: int) -> dict[Job, Record]:
        mine, finished = [job for job in jobs if next(turns) == workers.rank], {}
        with devices.together(workers):
            while ended := runner.advance(mine, ahead // workers.processes):
                mine, finished = [], finished | ended
        message = np.frombuffer(pickle.dumps(finished), np.uint8)
        longest = devices.gather(np.array(len(message))).max()
        for padded in devices.gather(np.pad(message, (0, longest - len(message)))):
            finished |= pickle.loads(padded.tobytes())
        return finished

    return advance
