"""Shares the runs of `trial` among threads and devices."""

import queue
from concurrent.futures import Future

from powergrad_optax.experiments._runs import contents, devices, threads
from powergrad_optax.experiments._runs.devices import Workers
from powergrad_optax.experiments._trial.problem import Problem, Traced
from powergrad_optax.experiments._trial.records import Job, Record
from powergrad_optax.experiments._trial.training import Trainer


def assign_devices(problem: Problem, traced: Traced, workers: Workers) -> list[Trainer]:
    """A trainer for each thread. Threads on one device share theirs."""
    size = max(map(contents.bytes_needed, traced.parts()))
    each = devices.count_threads(workers, size)
    count = workers.threads or len(workers.devices) * each
    trainers = [
        Trainer(problem, traced, workers._replace(devices=(device,)))
        for device in workers.devices[:count]
    ]
    return [trainers[i % len(trainers)] for i in range(count)]


class Team:
    """Gives each run to a trainer that is idle."""

    def __init__(self, trainers: list[Trainer], pool: threads.Pool) -> None:
        self._trainers, self._pool = trainers, pool
        self._idle: queue.SimpleQueue[Trainer] = queue.SimpleQueue()
        for trainer in trainers:
            self._idle.put(trainer)

    def prepare(self, optimizer: str) -> None:
        """Compiles its programs side by side, and not as each is needed."""
        for trainer in self._trainers:
            traced = trainer.traced
            parts = *traced.optimizers[optimizer], traced.init, traced.evaluate
            for compile_ in trainer.compiled.lower(*parts, traced.metrics):
                self._pool.submit(compile_)

    def submit(self, job: Job) -> Future[Record]:
        self.prepare(job.optimizer)
        return self._pool.submit(self._make, job)

    def make(self, job: Job) -> Record:
        return self.submit(job).result()

    def _make(self, job: Job) -> Record:
        trainer = self._idle.get()
        try:
            return trainer.make(job, self._pool.report)
        finally:
            self._idle.put(trainer)
