"""Makes one run, and says what is kept of it."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from powergrad_optax.experiments._runs.devices import Workers
from powergrad_optax.experiments._trial import batches as _batches
from powergrad_optax.experiments._trial import search as _search
from powergrad_optax.experiments._trial.compiled import Compiled
from powergrad_optax.experiments._trial.problem import Problem, Traced

TUNE, CONFIRM = "tune", "confirm"
_CURVE_POINTS = 100
# A call to the device lasts about this long, so that Ctrl-C and the bar are prompt.
_CALL_SECONDS = 0.2


class Run(NamedTuple):
    optimizer: str
    stage: str
    seed: int
    place: int | None  # None stands for the scout's short runs.


class Record(NamedTuple):
    """What is kept of a run. A scout's has its guess, and the value at the start."""

    value: float
    place: int
    seconds_per_step: float
    curve: np.ndarray  # The mean training loss up to each of `curve_steps`.
    metrics: np.ndarray


def curve_steps(steps: int) -> np.ndarray:
    points = min(steps, _CURVE_POINTS)
    return -(np.arange(1, points + 1) * -steps // points)


def blank_record(problem: Problem, traced: Traced) -> Record:
    """That of a run which has diverged at once."""
    curve = np.full(len(curve_steps(problem.steps)), math.inf)
    return Record(
        math.inf, 0, math.nan, curve, np.full(len(traced.metric_names), math.nan)
    )


class Trainer:
    """Makes runs on one device, from any thread."""

    def __init__(self, problem: Problem, traced: Traced, workers: Workers) -> None:
        self.problem, self.traced = problem, traced
        self.compiled = Compiled(problem, traced, workers)
        self._pace: dict[str, float] = {}  # Each optimizer's latest seconds for a step.

    def make(self, run: Run, report: Callable[[int], None]) -> Record:
        """`report` is told of as many steps as a whole run has."""
        steps = self.problem.steps
        if run.place is not None:
            return self._train(run, steps, report)

        def probe(place: int, steps: int = max(steps // 20, min(steps, 10))) -> float:
            short = run._replace(place=place)
            return self._train(short, steps, lambda _: report(0)).value

        guess = _search.scout(probe, probe(0, 0), self.traced.rounding)
        report(steps)
        blank = blank_record(self.problem, self.traced)
        return blank._replace(value=guess.start, place=guess.place)

    def _train(self, run: Run, steps: int, report: Callable[[int], None]) -> Record:
        """Takes the first `steps` steps of a run."""
        traced, get = self.traced, self.compiled.get
        optimizer = traced.optimizers[run.optimizer]
        spawn_key = int(run.stage == CONFIRM), run.seed
        entropy = np.random.SeedSequence(self.problem.seed, spawn_key=spawn_key)
        init_seed, *seeds = entropy.generate_state(3)
        rate = traced.rate(_search.rate_at(run.place or 0))

        # The trained arrays, then the carried ones, then the optimizer's state.
        carry = get(traced.init)([init_seed])
        trained, model = slice(len(traced.init.result[0])), slice(len(carry))
        carry += get(optimizer.init)([*carry[trained], rate])

        ends = curve_steps(self.problem.steps)
        sums, done, seconds, is_broken = np.zeros(len(ends)), 0, 0.0, False
        for losses, elapsed in self._advance(run.optimizer, carry, steps, seeds, rate):
            bins = np.searchsorted(ends, done + np.arange(len(losses)), "right")
            sums += np.bincount(bins, losses, len(ends))
            done, seconds = done + len(losses), seconds + elapsed
            report(len(losses))
            # An optimizer may skip a bad batch, so only broken parameters end a run.
            if is_broken := losses[-1] == math.inf and not _is_finite(carry[trained]):
                report(steps - done)
                break

        record = blank_record(self.problem, traced)
        record = record._replace(
            place=run.place, seconds_per_step=seconds / max(done, 1)
        )
        np.divide(sums, np.diff(ends, prepend=0), out=record.curve, where=ends <= done)
        if is_broken:
            return record
        if optimizer.point is not None and steps:
            carry[trained] = get(optimizer.point)(carry[trained] + carry[model.stop :])
        [value] = map(float, get(traced.evaluate)(carry[model] + self.compiled.data))
        if not math.isfinite(value):
            return record
        if traced.metrics is not None and run.stage == CONFIRM:
            record.metrics[:] = list(map(float, get(traced.metrics)(carry[model])))
        return record._replace(value=value)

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
            inputs = rows, key_seed, np.int32(done), np.int32(count), rate
            began = time.perf_counter()
            *carry[:], losses, taken = loop(carry, self.compiled.data, inputs)
            losses = np.asarray(losses, float)[: int(taken)]
            elapsed, taken = time.perf_counter() - began, len(losses)
            self._pace[name] = max(elapsed, 1e-6) / taken
            done, ready = done + taken, max(ready, count) - taken
            rows[:ready] = rows[taken : taken + ready]
            yield np.where(np.isfinite(losses), losses, math.inf), elapsed


def _is_finite(arrays: list[Any]) -> bool:
    return all(np.isfinite(np.asarray(x)).all() for x in arrays)
