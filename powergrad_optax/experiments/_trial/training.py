"""Makes one run of `trial`."""

import itertools
import math
import re
import textwrap
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from powergrad_optax.experiments._judge.runs import FINAL
from powergrad_optax.experiments._runs.devices import Workers
from powergrad_optax.experiments._trial import batches as _batches
from powergrad_optax.experiments._trial import records as _records
from powergrad_optax.experiments._trial.compiled import Compiled
from powergrad_optax.experiments._trial.problem import Problem, Traced, Where
from powergrad_optax.experiments._trial.records import SCOUT, Job, Record
from powergrad_optax.experiments._trial.scout import scout

# A call to the device lasts about this long, so that Ctrl-C is prompt.
_CALL_SECONDS = 0.2

Report = Callable[[int], None]  # It is told of steps, and raises once runs should stop.


def read_check(error: Exception) -> str:
    """What a runtime check says, if that is why a compiled program has raised."""
    text = str(error)
    is_memory = re.search("RESOURCE_EXHAUSTED|out of memory|MemoryError", text, re.I)
    if is_memory or not isinstance(error, RuntimeError | ValueError | ArithmeticError):
        return ""
    # A callback's error comes wrapped in its traceback.
    messages = re.findall(r"^[\w.]*Error: (.+)", text, re.M) or [text or repr(error)]
    return textwrap.shorten(messages[-1], 200)


class Trainer:
    """Makes runs on one device, from any thread."""

    def __init__(self, problem: Problem, traced: Traced, workers: Workers) -> None:
        self.problem, self.traced = problem, traced
        self.compiled = Compiled(problem, traced, workers)
        self._pace: dict[str, float] = {}  # Each optimizer's latest seconds for a step.

    def make(self, job: Job, report: Report) -> Record:
        options = self.problem.options
        if job.run != SCOUT:
            return self._try_to_train(job, options.steps, report)

        def probe(rate: float) -> float:
            short = job._replace(run=SCOUT._replace(rate=rate))
            steps = max(options.steps // 20, min(options.steps, 10))
            return self._try_to_train(short, steps, report).cost

        # A check that fails before any step is no divergence, so it is not caught.
        start = self._evaluate(self._init(job))
        guess = options.first_rates[job.optimizer]
        return Record(start, guess=guess or scout(probe, start, self.traced.eps**0.75))

    def _try_to_train(self, job: Job, steps: int, report: Report) -> Record:
        """Takes the first `steps` steps of a run."""
        traced, get = self.traced, self.compiled.get
        for part in filter(None, [*traced.optimizers[job.optimizer], traced.evaluate]):
            get(part)  # An error of compilation is no divergence either.
        curve = np.full(len(_records.curve_steps(self.problem.options.steps)), math.inf)
        record = Record(math.inf, curve=curve)
        model = self._init(job)
        try:
            model, seconds = self._train(job, model, steps, curve, report)
            cost = math.inf if model is None else self._evaluate(model)
            record = record._replace(cost=cost, seconds_per_step=seconds)
        except Exception as error:
            if not (message := read_check(error)):
                raise
            record = record._replace(stopped_by=message)
        values = [math.nan] * len(traced.metric_names)
        if traced.metrics and job.run.stage == FINAL and record.cost < math.inf:
            values = list(map(float, get(traced.metrics)(model)))
        metrics = dict(zip(traced.metric_names, values, strict=True))
        return record._replace(metrics=metrics)

    def _train(
        self,
        job: Job,
        model: list[jax.Array],
        steps: int,
        curve: np.ndarray,
        report: Report,
    ) -> tuple[list[jax.Array] | None, float]:
        """The model, or None if it broke, and the seconds per step. Fills `curve`."""
        optimizer, get = self.traced.optimizers[job.optimizer], self.compiled.get
        _, *seeds = _records.draw_seeds(self.problem.options.seed, job.run)
        rate, trained = self.traced.rate(job.run.rate), len(self.traced.model.paths)
        # The trained arrays, then the carried ones, then the optimizer's state.
        carry = model + get(optimizer.init)([*model[:trained], rate])

        ends = _records.curve_steps(self.problem.options.steps)
        sums, done, seconds = np.zeros(len(ends)), 0, 0.0
        for losses, elapsed in self._advance(job.optimizer, carry, steps, seeds, rate):
            bins = np.searchsorted(ends, done + np.arange(len(losses)), "right")
            sums += np.bincount(bins, losses, len(ends))
            done, seconds = done + len(losses), seconds + elapsed
            np.divide(sums, np.diff(ends, prepend=0), out=curve, where=ends <= done)
            report(len(losses))
            # An optimizer may skip a bad batch, so only broken parameters end a run.
            is_suspect = losses[-1] == math.inf or done == steps
            if is_suspect and self._is_broken(job, carry[:trained]):
                return None, seconds / done
        if optimizer.point is not None:
            carry[:trained] = get(optimizer.point)(
                carry[:trained] + carry[len(model) :]
            )
        return carry[: len(model)], seconds / done

    def _init(self, job: Job) -> list[jax.Array]:
        seed = _records.draw_seeds(self.problem.options.seed, job.run)[0]
        return self.compiled.get(self.traced.init)([seed])

    def _evaluate(self, model: list[jax.Array]) -> float:
        inputs = [*model, *self.compiled.data, self.compiled.order]
        [value] = self.compiled.get(self.traced.evaluate)(inputs)
        return _records.to_cost(float(value), self.problem.options.sign)

    def _is_broken(self, job: Job, trained: list[jax.Array]) -> bool:
        """Entries that `init` made infinite, as in a mask, may stay as they are."""
        arrays = list(map(np.asarray, trained))
        if all(np.isfinite(x).all() for x in arrays):
            return False
        pairs = zip(arrays, map(np.asarray, self._init(job)), strict=False)
        return not all((np.isfinite(now) | (now == was)).all() for now, was in pairs)

    def _advance(
        self, name: str, carry: list[Any], steps: int, seeds: list[Any], rate: Any
    ) -> Iterator[tuple[np.ndarray, float]]:
        """Moves `carry` on in place, and yields each call's losses and seconds."""
        loop = self.compiled.get(self.traced.optimizers[name].step)
        (key_seed, row_seed), size = seeds, self.problem.batch_size or 0
        source = _batches.draw_rows(row_seed, self.problem.rows, size) if size else ()
        # The first `ready` batches are drawn, and not yet used.
        rows, ready, done = np.zeros((self.compiled.width, size), np.int32), 0, 0
        while done < steps:
            count = int(_CALL_SECONDS / self._pace.get(name, math.inf))
            count = max(1, min(count, len(rows), steps - done))
            fresh = itertools.islice(source, max(count - ready, 0))
            for i, batch in enumerate(fresh, ready):
                rows[i] = batch
            where = Where(self.compiled.data, rows, key_seed, np.int32(done))
            began = time.perf_counter()
            *carry[:], losses, taken = loop(carry, where, np.int32(count), rate)
            losses = np.asarray(losses, float)[: int(taken)]
            elapsed, taken = time.perf_counter() - began, len(losses)
            self._pace[name] = max(elapsed, 1e-6) / taken
            done, ready = done + taken, max(ready, count) - taken
            rows[:ready] = rows[taken : taken + ready]
            yield np.where(np.isfinite(losses), losses, math.inf), elapsed
