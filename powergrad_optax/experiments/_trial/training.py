"""Compiles the traced pieces, and makes one run with them."""

import functools
import itertools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax.experiments._runs import devices, programs, traces
from powergrad_optax.experiments._runs.devices import Workers
from powergrad_optax.experiments._runs.identity import identify
from powergrad_optax.experiments._runs.traces import Trace
from powergrad_optax.experiments._trial import batches as _batches
from powergrad_optax.experiments._trial import search as _search
from powergrad_optax.experiments._trial.problem import Problem, Traced

TUNE, CONFIRM = "tune", "confirm"
_CURVE_POINTS = 100
# A call to the device lasts about this long, so that Ctrl-C and the bar are prompt.
_CALL_SECONDS = 0.2
_CALL_STEPS, _CALL_ROWS = 1024, 1 << 18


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
    """Makes runs on one device, from any thread. They share its copy of the data."""

    def __init__(self, problem: Problem, traced: Traced, workers: Workers) -> None:
        self.problem, self.traced, self.workers = problem, traced, workers
        self.width = max(1, min(_CALL_STEPS, _CALL_ROWS // (problem.batch_size or 1)))
        parts = [part for parts in traced.functions().values() for part in parts]
        self.data, held = devices.put(
            workers,
            (
                jax.tree.leaves(problem.data),
                [list(x.constants.values()) for x in parts],
            ),
        )
        self._held = {id(part): x for part, x in zip(parts, held, strict=True)}
        self._programs: dict[int, Callable[[], Any]] = {}
        self._pace: dict[str, float] = {}

    def lower(self, optimizer: str) -> None:
        """Call it in the user's thread, before this optimizer's first run."""
        traced, pieces = self.traced, self.traced.optimizers[optimizer]
        for part in traced.init, traced.evaluate, traced.metrics, *pieces:
            if part is not None and id(part) not in self._programs:
                width = self.width if part is pieces.step else None
                self._programs[id(part)] = programs.prepare(
                    identify(part),
                    ("trial", width, self.workers.sharding()),
                    functools.partial(_lower, part, width, self.workers),
                )

    def make(self, run: Run, report: Callable[[int], None]) -> Record:
        """`report` is told of as many steps as a whole run has."""
        steps = self.problem.steps
        if run.place is not None:
            return self._train(run, steps, report)
        few = max(steps // 20, min(steps, 10))

        def probe(place: int, steps: int = few) -> float:
            return self._train(
                run._replace(place=place), steps, lambda _: report(0)
            ).value

        guess = _search.scout(probe, probe(0, 0), self.traced.rounding)
        report(steps)
        return blank_record(self.problem, self.traced)._replace(
            value=guess.start, place=guess.place
        )

    def _call(self, part: Trace, *args: Any) -> list[Any]:
        return self._programs[id(part)]()(self._held[id(part)], *args)

    def _train(self, run: Run, steps: int, report: Callable[[int], None]) -> Record:
        """Takes the first `steps` steps of a run."""
        problem, traced = self.problem, self.traced
        optimizer, size = traced.optimizers[run.optimizer], problem.batch_size
        entropy = np.random.SeedSequence(
            problem.seed, spawn_key=(run.stage == CONFIRM, run.seed)
        )
        init_seed, step_seed, row_seed = entropy.generate_state(3)
        rate = traced.rate(_search.rate_at(run.place or 0))
        source = _batches.draw_rows(row_seed, problem.rows, size) if size else iter(())

        carry = self._call(traced.init, [init_seed])
        count, arrays = len(traced.init.result[0]), len(carry)
        if steps:
            carry += self._call(optimizer.init, [*carry[:count], rate])
            self._programs[id(optimizer.step)]()  # Compiling is not to be timed.
        record = blank_record(problem, traced)._replace(place=run.place)
        ends = curve_steps(problem.steps)
        sums, done, seconds = np.zeros(len(ends)), 0, 0.0
        rows, ready = np.zeros((self.width, size or 0), np.int32), 0
        while done < steps:
            pace = self._pace.get(run.optimizer, math.inf)
            wanted = max(1, min(self.width, steps - done, int(_CALL_SECONDS / pace)))
            for i, row in enumerate(
                itertools.islice(source, max(wanted - ready, 0)), ready
            ):
                rows[i] = row
            began = time.perf_counter()
            *carry, losses, taken = self._call(
                optimizer.step,
                carry,
                self.data,
                rows,
                step_seed,
                np.int32(done),
                np.int32(wanted),
                rate,
            )
            losses = np.asarray(losses, float)[: (taken := int(taken))]
            seconds += (elapsed := time.perf_counter() - began)
            self._pace[run.optimizer] = max(elapsed, 1e-6) / taken
            ready = max(ready, wanted) - taken
            rows[:ready] = rows[taken : taken + ready]
            bins = np.searchsorted(ends, np.arange(done, done + taken), "right")
            sums += np.bincount(
                bins, np.where(np.isfinite(losses), losses, math.inf), len(ends)
            )
            done += taken
            report(taken)
            # An optimizer may skip a bad batch, so only broken parameters end a run.
            if not math.isfinite(losses[-1]) and not all(
                np.isfinite(x).all() for x in carry[:count]
            ):
                report(steps - done)
                break
        else:
            model = carry[:arrays]
            if optimizer.point is not None and steps:
                model[:count] = self._call(
                    optimizer.point, carry[:count] + carry[arrays:]
                )
            del carry
            value = float(self._call(traced.evaluate, model + self.data)[0])
            if math.isfinite(value):
                record = record._replace(value=value)
                if traced.metrics is not None and run.stage == CONFIRM:
                    record.metrics[:] = [
                        float(x) for x in self._call(traced.metrics, model)
                    ]
        np.divide(sums, np.diff(ends, prepend=0), out=record.curve, where=ends <= done)
        return record._replace(seconds_per_step=seconds / max(done, 1))


def bytes_for_a_run(traced: Traced) -> int:
    parts = (part for parts in traced.functions().values() for part in parts)
    return max(traces.bytes_needed(x, [True] * len(x.inputs)) for x in parts)


def _lower(part: Trace, width: int | None, workers: Workers) -> Callable[[], Any]:
    """The piece itself or, with a `width`, a loop of at most so many steps."""

    def shapes(slots: Any) -> list[Any]:
        types = (part.types[slot] for slot in slots)
        return [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types]

    def advance(
        held: Any,
        carry: Any,
        data: Any,
        rows: Any,
        seed: Any,
        first: Any,
        count: Any,
        rate: Any,
    ) -> Any:
        """It stops early after a loss that is not finite."""

        def step(loop: Any) -> Any:
            i, _, carry, losses = loop
            batch = jax.lax.dynamic_index_in_dim(
                rows, i, keepdims=False, allow_negative_indices=False
            )
            *carry, loss = traces.call_flat(
                part, held, [*carry, *data, batch, seed, first + i, rate]
            )
            losses = jax.lax.dynamic_update_index_in_dim(
                losses, loss, i, 0, allow_negative_indices=False
            )
            return i + 1, jnp.isfinite(loss) & (i + 1 < count), carry, losses

        losses = jnp.zeros(width, part.result[1].dtype)
        taken, _, carry, losses = jax.lax.while_loop(
            lambda loop: loop[1], step, (np.int32(0), np.True_, carry, losses)
        )
        return [*carry, losses, taken]

    held, inputs, sharding = (
        shapes(part.constants),
        shapes(part.inputs),
        workers.sharding(),
    )
    if width is None:
        function, args, donated = (
            functools.partial(traces.call_flat, part),
            (inputs,),
            (),
        )
    else:
        carried, (*arrays, rows, seed, step, rate) = len(part.outputs) - 1, inputs
        rows = jax.ShapeDtypeStruct((width, *rows.shape), rows.dtype)
        args = arrays[:carried], arrays[carried:], rows, seed, step, step, rate
        function, donated = advance, (1,)
    jitted = jax.jit(
        function, in_shardings=sharding, out_shardings=sharding, donate_argnums=donated
    )
    return jitted.lower(held, *args).compile
