"""Makes the runs of `trial`, with programs compiled from its traced pieces."""

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax.experiments._judge.search import FINAL, Run
from powergrad_optax.experiments._runs import devices, programs, traces
from powergrad_optax.experiments._runs.traces import Trace
from powergrad_optax.experiments._trial import runs
from powergrad_optax.experiments._trial.from_loss import batches
from powergrad_optax.experiments._trial.from_loss.problem import Problem, Traced, Where
from powergrad_optax.experiments._trial.from_loss.scout import scout
from powergrad_optax.experiments._trial.runs import SCOUT, Job, Record

# A call to the device lasts about this long, so that Ctrl-C is prompt.
_CALL_SECONDS = 0.2
_MOST_STEPS, _MOST_ROWS = 1024, 1 << 18  # In one such call.

Report = Callable[[int], None]  # It is told of steps, and raises once runs should stop.


class Trainer:
    """Makes runs on one device, from any thread. All share one copy of the data."""

    def __init__(
        self, problem: Problem, traced: Traced, workers: devices.Workers
    ) -> None:
        self.problem, self.traced, self._workers = problem, traced, workers
        self._width = max(1, min(_MOST_STEPS, _MOST_ROWS // (problem.batch_size or 1)))
        order = batches.fixed_order(problem.rows, problem.batch_size)
        held = {id(part): part.data for part in traced.parts()}
        shared = jax.tree.leaves(problem.data), order, held
        self.data, self._order, self._held = devices.put(workers, shared)
        self._programs: dict[int, programs.Pending] = {}
        self._pace: dict[str, float] = {}  # Each optimizer's latest seconds for a step.

    def lower(self, *parts: Trace | None) -> list[programs.Pending]:
        """Call it in the user's thread. It returns what is left to compile, if any."""
        new = [x for x in parts if x is not None and id(x) not in self._programs]
        self._programs |= {id(x): programs.prepare(self._describe(x)) for x in new}
        return [self._programs[id(part)] for part in new]

    def call(self, part: Trace, *inputs: Any) -> list[Any]:
        """A step's program is `_loop`. Any other takes a list of the piece's inputs."""
        return self._programs[id(part)]()(self._held[id(part)], *inputs)

    @property
    def brief_steps(self) -> int:
        steps = self.problem.options.steps
        return max(steps // 20, min(steps, 10))

    def make(self, job: Job, report: Report) -> Record:
        if job.run != SCOUT:
            return self.train(job, self.problem.options.steps, report)[0]

        def probe(rate: float) -> float:
            short = job._replace(run=SCOUT._replace(rate=rate))
            return self.train(short, self.brief_steps, report)[0].cost

        start = self.evaluate(self.init(SCOUT))
        return Record(start, guess=scout(probe, start, self.traced.eps**0.75))

    def gradient(self, model: list[jax.Array]) -> tuple[Any, list[np.ndarray]]:
        """The loss and its gradient, on the scout's first batch."""
        problem = self.problem
        _, key_seed, row_seed = runs.draw_seeds(problem.options.seed, SCOUT)
        rows = next(batches.draw_rows(row_seed, problem.rows, problem.batch_size))
        inputs = [*model, *self.data, rows, key_seed, np.int32(0)]
        outputs = self.call(self.traced.gradient, inputs)[len(model) :]
        loss, *slopes = map(np.asarray, outputs)
        return loss, slopes

    def _describe(self, part: Trace) -> programs.Program:
        traced, place = self.traced, self._workers.sharding()
        function, shapes = traces.as_program(part)
        program = programs.Program(
            function, shapes, place, place, self._workers.platform
        )
        if any(part is optimizer.step for optimizer in traced.optimizers.values()):
            carry, (data, rows, seed, t), rate = traces.strong_shapes(part.arguments)
            rows = jax.ShapeDtypeStruct((self._width, *rows.shape), rows.dtype)
            where = Where(jax.tree.leaves(data), rows, seed, t)
            shapes = shapes[0], jax.tree.leaves(carry), where, t, rate
            function = functools.partial(_loop, part)
            return program._replace(function=function, arguments=shapes, donated=(1,))
        runs_seldom = part is traced.init or part is traced.gradient
        if runs_seldom and program.platform == "cpu":
            # Random numbers then compile three times as fast.
            return program._replace(options=(("xla_backend_optimization_level", 1),))
        return program

    def train(self, job: Job, steps: int, report: Report) -> tuple[Record, list[Any]]:
        """Takes the first `steps` steps of a run, and also returns the model."""
        traced, ends = self.traced, runs.curve_steps(self.problem.options.steps)
        optimizer, trained = traced.optimizers[job.optimizer], len(traced.model.paths)
        model, rate = self.init(job.run), traced.rate(job.run.rate)
        sums, curve = np.zeros(len(ends)), np.full(len(ends), math.inf)
        done, seconds, cost, stopped_by = 0, 0.0, math.inf, ""
        try:
            # The trained arrays, then the carried ones, then the optimizer's state.
            carry = model + self.call(optimizer.init, [*model[:trained], rate])
            for losses, elapsed in self._advance(job, carry, steps, rate):
                bins = np.searchsorted(ends, done + np.arange(len(losses)), "right")
                sums += np.bincount(bins, losses, len(ends))
                done, seconds = done + len(losses), seconds + elapsed
                np.divide(sums, np.diff(ends, prepend=0), out=curve, where=ends <= done)
                report(len(losses))
                # Only broken parameters end a run: an optimizer may skip a bad batch.
                is_suspect = losses[-1] == math.inf or done == steps
                if is_suspect and self._is_broken(job, carry[:trained]):
                    break
            else:
                model, state = carry[: len(model)], carry[len(model) :]
                if optimizer.point is not None:
                    model[:trained] = self.call(
                        optimizer.point, model[:trained] + state
                    )
                cost = self.evaluate(model)
        except Exception as error:
            if not (stopped_by := runs.read_failed_check(error)):
                raise
        values = [math.nan] * len(traced.metric_names)
        if traced.metrics and job.run.stage == FINAL and cost < math.inf:
            values = list(map(float, self.call(traced.metrics, model)))
        metrics = dict(zip(traced.metric_names, values, strict=True))
        pace = math.nan if stopped_by else seconds / done
        return Record(cost, pace, curve.tolist(), metrics, stopped_by), model

    def init(self, run: Run) -> list[jax.Array]:
        seed = runs.draw_seeds(self.problem.options.seed, run)[0]
        return self.call(self.traced.init, [seed])

    def evaluate(self, model: list[jax.Array]) -> float:
        [value] = self.call(self.traced.evaluate, [*model, *self.data, self._order])
        return runs.to_cost(float(value), self.problem.options.sign)

    def _is_broken(self, job: Job, trained: list[jax.Array]) -> bool:
        """Entries that `init` made infinite, as in a mask, may stay as they are."""
        arrays = list(map(np.asarray, trained))
        if all(np.isfinite(x).all() for x in arrays):
            return False
        pairs = zip(arrays, map(np.asarray, self.init(job.run)), strict=False)
        return not all((np.isfinite(now) | (now == was)).all() for now, was in pairs)

    def _advance(
        self, job: Job, carry: list[Any], steps: int, rate: Any
    ) -> Iterator[tuple[np.ndarray, float]]:
        """Moves `carry` on in place, and yields each call's losses and seconds."""
        name, problem = job.optimizer, self.problem
        step = self.traced.optimizers[name].step
        self._programs[id(step)]()  # Compiling is no part of the time.
        _, key_seed, row_seed = runs.draw_seeds(problem.options.seed, job.run)
        source = batches.draw_rows(row_seed, problem.rows, problem.batch_size)
        # The first `ready` batches are drawn, and not yet used.
        rows = np.zeros((self._width, problem.batch_size or 0), np.int32)
        ready = done = 0
        while done < steps:
            count = int(_CALL_SECONDS / self._pace.get(name, math.inf))
            count = max(1, min(count, len(rows), steps - done))
            fresh = itertools.islice(source, max(count - ready, 0))
            for i, batch in enumerate(fresh, ready):
                rows[i] = batch
            where = Where(self.data, rows, key_seed, np.int32(done))
            began = time.perf_counter()
            *carry[:], losses, taken = self.call(
                step, carry, where, np.int32(count), rate
            )
            losses = np.asarray(losses, float)[: int(taken)]
            elapsed, taken = time.perf_counter() - began, len(losses)
            self._pace[name] = max(elapsed, 1e-6) / taken
            done, ready = done + taken, max(ready, count) - taken
            rows[:ready] = rows[taken : taken + ready]
            yield np.where(np.isfinite(losses), losses, math.inf), elapsed


def _loop(
    step: Trace, held: Any, carry: list[Any], first: Where, count: Any, rate: Any
) -> list[Any]:
    """Takes `count` steps, but stops after a loss that is not finite.

    `first` has the rows of all the steps. It returns the arrays of `carry`, each step's
    loss, and the number of steps taken.
    """

    def body(state: Any) -> Any:
        i, _, carry, losses = state
        rows = jax.lax.dynamic_index_in_dim(first.rows, i, keepdims=False)
        where = first._replace(rows=rows, t=first.t + i)
        carry, loss = traces.call(step, carry, where, rate, data=held)
        losses = jax.lax.dynamic_update_index_in_dim(losses, loss, i, 0)
        goes_on = jnp.isfinite(loss) & (i + 1 < count)
        return i + 1, goes_on, jax.tree.leaves(carry), losses

    losses = jnp.zeros(len(first.rows), step.result[1].dtype)
    start = np.int32(0), np.True_, carry, losses
    taken, _, carry, losses = jax.lax.while_loop(lambda state: state[1], body, start)
    return [*carry, losses, taken]
