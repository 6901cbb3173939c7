"""Tunes and then confirms every optimizer, sharing the runs among the workers."""

import queue
from collections.abc import Generator
from concurrent import futures
from typing import Any, NamedTuple

import numpy as np

from powergrad_optax.experiments._runs import devices, threads, traces
from powergrad_optax.experiments._runs.checkpoints import Folder
from powergrad_optax.experiments._runs.devices import Workers
from powergrad_optax.experiments._trial import resume as _resume
from powergrad_optax.experiments._trial import search as _search
from powergrad_optax.experiments._trial import training as _training
from powergrad_optax.experiments._trial.problem import Problem, Traced
from powergrad_optax.experiments._trial.training import (
    CONFIRM,
    TUNE,
    Record,
    Run,
    Trainer,
)

_USUAL_TUNING_RUNS = 12


class Outcome(NamedTuple):
    tuning: _search.Tuning
    confirmed: list[Record]


def run_protocol(
    problem: Problem,
    traced: Traced,
    seeds: int,
    workers: Workers,
    folder: Folder | None,
    progress: bool | None,
) -> dict[str, Outcome]:
    names, blank = list(traced.optimizers), _training.blank_record(problem, traced)
    plans = {name: _plan(name, seeds, traced.rounding, blank) for name in names}
    trainers = _assign_devices(problem, traced, workers)
    with threads.thread_pool(workers, len(trainers), 0, progress) as pool:
        runner = _Runner(trainers, pool, workers, folder, seeds)
        with devices.together(workers):
            if folder:
                _resume.open_checkpoint(folder, problem, traced, workers, runner.remake)
        outcomes, waiting = {}, {}
        answers: dict[str, Any] = dict.fromkeys(names)
        while answers:
            with devices.together(workers):
                for name, records in answers.items():
                    try:
                        runs = plans[name].send(records)
                    except StopIteration as end:
                        outcomes[name] = end.value
                    else:
                        waiting[name] = list(map(runner.start, runs))
                answers = _collect(waiting, everything=workers.processes > 1)
            if workers.processes > 1:
                answers = {name: _exchange(x, blank) for name, x in answers.items()}
    return {name: outcomes[name] for name in names}


def _assign_devices(
    problem: Problem, traced: Traced, workers: Workers
) -> list[Trainer]:
    """A trainer for each thread. Threads on one device share theirs."""
    size = max(traces.bytes_needed(x, [True] * len(x.inputs)) for x in traced.parts())
    count = workers.threads or len(workers.devices) * devices.count_threads(
        workers, size
    )
    trainers = [
        Trainer(problem, traced, workers._replace(devices=(device,)))
        for device in workers.devices[:count]
    ]
    return [trainers[i % len(trainers)] for i in range(count)]


class _Runner:
    """Gets a run from the checkpoint or a thread, or leaves it to another process."""

    def __init__(
        self,
        trainers: list[Trainer],
        pool: threads.Pool,
        workers: Workers,
        folder: Folder | None,
        seeds: int,
    ) -> None:
        self.trainers, self.pool, self.workers = trainers, pool, workers
        self.folder, self.seeds = folder, seeds
        self.idle: queue.SimpleQueue[Trainer] = queue.SimpleQueue()
        for trainer in trainers:
            self.idle.put(trainer)
        self.names = list(trainers[0].traced.optimizers)
        # The runs that each optimizer will probably still ask for.
        self.ahead = dict.fromkeys(self.names, _USUAL_TUNING_RUNS + seeds)
        self.asked = self.made = 0

    def start(self, run: Run) -> futures.Future:
        """Processes take the runs in turn. Another's run gives None here."""
        processes, future = self.workers.processes, futures.Future()
        self.asked += 1
        if self.asked % processes != self.workers.rank:
            future.set_result(None)
        elif self.folder and (saved := _resume.load_run(self.folder, self.names, run)):
            future.set_result(saved)
        else:
            self.made += 1
            future = self._submit(run, self.pool.report, self.folder)
        ahead = max(self.ahead[run.optimizer] - 1, self.seeds)
        self.ahead[run.optimizer] = ahead if run.stage == TUNE else 0
        runs = self.made + sum(self.ahead.values()) // processes
        self.pool.bar.total = runs * self.trainers[0].problem.steps
        return future

    def remake(self, run: Run) -> Record:
        """Makes a run now, and neither saves nor counts it."""
        return self._submit(run, lambda _: self.pool.report(0), None).result()

    def _submit(self, run: Run, report: Any, folder: Folder | None) -> futures.Future:
        def make() -> Record:
            trainer = self.idle.get()
            try:
                record = trainer.make(run, report)
            finally:
                self.idle.put(trainer)
            if folder:
                _resume.save_run(folder, self.names, run, record)
            return record

        for trainer in self.trainers:
            for compile_ in trainer.compiled.lower(run.optimizer):
                self.pool.submit(compile_)  # Side by side, and not as each is needed.
        return self.pool.submit(make)


def _plan(
    name: str, seeds: int, rounding: float, blank: Record
) -> Generator[list[Run], list[Record], Outcome]:
    """Yields the runs that one optimizer needs next, and is sent their records."""
    search, values = _search.search(rounding), None
    while True:
        try:
            requests = search.send(values)
        except StopIteration as end:
            tuning: _search.Tuning = end.value
            break
        records = yield [Run(name, TUNE, seed, place) for place, seed in requests]
        values = [
            _search.Guess(record.place, record.value) if place is None else record.value
            for (place, _), record in zip(requests, records, strict=True)
        ]
    if tuning.best is None:
        return Outcome(tuning, [blank] * seeds)
    return Outcome(
        tuning, (yield [Run(name, CONFIRM, s, tuning.best) for s in range(seeds)])
    )


def _collect(
    waiting: dict[str, list[futures.Future]], everything: bool
) -> dict[str, list]:
    """Takes out the records of the optimizers that have all theirs, once there are any.

    Processes wait for `everything`, since they must all go on in the same order.
    """
    while waiting:
        tasks = [task for tasks in waiting.values() for task in tasks]
        running = {task for task in tasks if not task.done()}
        for task in tasks:
            if task not in running:
                task.result()  # An error ends the trial at once.
        ready = [name for name, tasks in waiting.items() if running.isdisjoint(tasks)]
        if ready and not (everything and running):
            return {
                name: [task.result() for task in waiting.pop(name)] for name in ready
            }
        futures.wait(running, return_when=futures.FIRST_COMPLETED)
    return {}


def _exchange(records: list[Record | None], blank: Record) -> list[Record]:
    """Gives every process the records that the others have made."""
    mine = np.array([np.hstack([x is not None, *(x or blank)]) for x in records], float)
    everyone = devices.gather(mine)
    rows = everyone[everyone[:, :, 0].argmax(0), range(len(records)), 1:]
    return [
        Record(
            float(x[0]), int(x[1]), float(x[2]), *np.split(x[3:], [len(blank.curve)])
        )
        for x in rows
    ]
