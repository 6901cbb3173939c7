"""Tunes and then confirms every optimizer, sharing the runs among the workers."""

import queue
from collections.abc import Callable, Generator
from concurrent import futures
from typing import Any, NamedTuple

import numpy as np

from powergrad_optax.experiments._runs import devices, threads
from powergrad_optax.experiments._runs.checkpoints import Folder
from powergrad_optax.experiments._runs.devices import Workers
from powergrad_optax.experiments._trial import resume as _resume
from powergrad_optax.experiments._trial import search as _search
from powergrad_optax.experiments._trial import training as _training
from powergrad_optax.experiments._trial.problem import Problem, Traced
from powergrad_optax.experiments._trial.training import CONFIRM, TUNE, Record, Run

_USUAL_TUNING_RUNS = 13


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
    trainers = [
        _training.Trainer(problem, traced, workers._replace(devices=(device,)))
        for device in workers.devices
    ]
    count = workers.threads or len(trainers) * devices.count_threads(
        workers, _training.bytes_for_a_run(traced)
    )
    idle: queue.SimpleQueue[_training.Trainer] = queue.SimpleQueue()
    for i in range(count):
        idle.put(trainers[i % len(trainers)])

    with threads.thread_pool(workers, count, 0, progress) as pool:

        def make(run: Run, report: Callable[[int], None]) -> Record:
            trainer = idle.get()
            try:
                return trainer.make(run, report)
            finally:
                idle.put(trainer)

        def make_and_save(run: Run) -> Record:
            record = make(run, pool.report)
            if folder:
                _resume.save_run(folder, names, run, record)
            return record

        def submit(
            task: Callable[..., Record], run: Run, *args: object
        ) -> futures.Future:
            for trainer in trainers[:count]:
                trainer.lower(run.optimizer)
            return pool.submit(task, run, *args)

        with devices.together(workers):
            if folder:
                _resume.open_checkpoint(
                    folder,
                    problem,
                    traced,
                    workers,
                    lambda run: submit(make, run, lambda _: pool.report(0)).result(),
                )

        plans = {name: _plan(name, seeds, traced.rounding, blank) for name in names}
        ahead = dict.fromkeys(names, _USUAL_TUNING_RUNS + seeds)  # For the bar.
        asked = made = 0

        def start(run: Run) -> futures.Future:
            """Processes take the runs in turn. Another's run gives None here."""
            nonlocal asked, made
            asked, future = asked + 1, futures.Future()
            ahead[run.optimizer] = max(ahead[run.optimizer] - 1, seeds) * (
                run.stage == TUNE
            )
            if asked % workers.processes != workers.rank:
                future.set_result(None)
            elif folder and (record := _resume.load_run(folder, names, run)):
                future.set_result(record)
            else:
                made, future = made + 1, submit(make_and_save, run)
            pool.bar.total = problem.steps * (
                made + sum(ahead.values()) // workers.processes
            )
            return future

        outcomes, waiting = {}, {}
        answers: dict[str, Any] = dict.fromkeys(names)
        while answers:
            with devices.together(workers):
                for name, records in answers.items():
                    try:
                        waiting[name] = list(map(start, plans[name].send(records)))
                    except StopIteration as end:
                        outcomes[name], ahead[name] = end.value, 0
                answers = _collect(waiting, everything=workers.processes > 1)
            if workers.processes > 1:
                answers = {name: _exchange(x, blank) for name, x in answers.items()}
    return {name: outcomes[name] for name in names}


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
