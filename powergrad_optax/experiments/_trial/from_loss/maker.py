"""Hands the runs of `trial` to its trainers, each in a thread."""

import queue
from concurrent.futures import Future

from powergrad_optax.experiments._judge.search import Run
from powergrad_optax.experiments._runs import devices, evidence
from powergrad_optax.experiments._runs.threads import Pool
from powergrad_optax.experiments._trial.from_loss import clues, schedules, scout
from powergrad_optax.experiments._trial.from_loss.training import Trainer
from powergrad_optax.experiments._trial.runs import (
    SCOUT,
    Clues,
    Identity,
    Job,
    Maker,
    Record,
    Records,
    draw_seeds,
)


class LossMaker(Maker):
    def __init__(
        self, trainers: list[Trainer], workers: devices.Workers, pool: Pool
    ) -> None:
        """It starts to compile, and looks at the model before any step."""
        first = trainers[0]
        self.workers, self._trainers, self._pool = workers, trainers, pool
        self._problem, self._traced = first.problem, first.traced
        self._idle: queue.SimpleQueue[Trainer] = queue.SimpleQueue()
        for trainer in trainers:
            self._idle.put(trainer)
        options, traced = first.problem.options, first.traced
        with devices.together(workers):
            for compile_ in first.lower(traced.init, traced.gradient, traced.evaluate):
                pool.submit(compile_)
            looking = pool.submit(clues.at_start, first)
            self._prepare(next(iter(options.entries)))
            schedules.require_ends(options, traced)
            self._at_start = looking.result()

    def submit(self, job: Job) -> Future[Record]:
        self._prepare(job.optimizer)
        return self._pool.submit(self._make, job)

    def _prepare(self, optimizer: str) -> None:
        """Compiles its programs side by side, and not as each is needed."""
        traced = self._traced
        parts = *traced.optimizers[optimizer], traced.evaluate, traced.metrics
        for trainer in self._trainers:
            for compile_ in trainer.lower(traced.init, *parts):
                self._pool.submit(compile_)

    def _make(self, job: Job) -> Record:
        trainer = self._idle.get()
        try:
            return trainer.make(job, self._pool.report)
        finally:
            self._idle.put(trainer)

    def describe(self, job: Job) -> str:
        is_scout = job.run == SCOUT
        where = "in its first steps" if is_scout else f"at the rate {job.run.rate}"
        return f"trial was running {job.optimizer!r} {where}."

    def seed_of(self, run: Run) -> int:
        return int(draw_seeds(self._problem.options.seed, run)[0])

    def find_clues(self, records: dict[str, Records]) -> Clues:
        first = self._trainers[0]
        for name in records if self._at_start.idle_leaves else ():
            first.lower(*self._traced.optimizers[name])
        return clues.after_training(self._at_start, first, records, self._pool.report)

    def identify(self) -> Identity:
        problem, traced, platform = self._problem, self._traced, self.workers.platform
        shapes = (f"{x.dtype}{x.shape}" for x in traced.init.result.trained)
        settings = {
            "function": "trial",
            "batch_size": problem.batch_size,
            "metrics": traced.metric_names,
            "parameters": evidence.digest(*shapes),
        }
        functions = {
            "init": [traced.init],
            "the loss": [traced.gradient],
            "evaluate": [traced.evaluate],
            "metrics": [traced.metrics],
        } | {
            f"optimizers[{k!r}] or the schedule": x
            for k, x in traced.optimizers.items()
        }
        found = {"the trial": evidence.of_data(problem.data)}
        for name, parts in functions.items():
            found[name] = evidence.of_traces(filter(None, parts), platform)
        # A schedule that runs on the host is known only by its values.
        rates = (
            evidence.digest_array(traced.rate(scout.rate_at(x))) for x in scout.DECADES
        )
        found["the schedule"] = evidence.of_data(()) | {"code": evidence.digest(*rates)}
        return Identity(settings, found, self.workers.device_kind, traced.eps)
