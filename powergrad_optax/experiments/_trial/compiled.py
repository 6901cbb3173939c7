"""The traced pieces of a trial as programs on one device, with their data."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax.experiments._runs import devices, programs, traces
from powergrad_optax.experiments._runs.devices import Workers
from powergrad_optax.experiments._runs.programs import Pending, Program
from powergrad_optax.experiments._runs.traces import Trace
from powergrad_optax.experiments._trial.batches import fixed_order
from powergrad_optax.experiments._trial.problem import Problem, Traced, Where

# The most that one call of the loop takes.
_MOST_STEPS, _MOST_ROWS = 1024, 1 << 18


class Compiled:
    """Any thread may call its programs, and all share one copy of the data."""

    def __init__(self, problem: Problem, traced: Traced, workers: Workers) -> None:
        self._traced, self._workers = traced, workers
        self.width = max(1, min(_MOST_STEPS, _MOST_ROWS // (problem.batch_size or 1)))
        held = {id(part): part.data for part in traced.parts()}
        data = jax.tree.leaves(problem.data)
        order = fixed_order(problem.rows, problem.batch_size)
        self.data, self.order, self._held = devices.put(workers, (data, order, held))
        self._programs: dict[int, Pending] = {}

    def lower(self, *parts: Trace | None) -> list[Pending]:
        """Call it in the user's thread. It returns what is left to compile, if any."""
        new = [x for x in parts if x is not None and id(x) not in self._programs]
        for part in new:
            self._programs[id(part)] = programs.prepare(self._describe(part))
        return [self._programs[id(part)] for part in new]

    def get(self, part: Trace) -> Callable[..., list[Any]]:
        """A step's program is `_loop`. Any other takes a list of the piece's inputs."""
        return functools.partial(self._programs[id(part)](), self._held[id(part)])

    def _describe(self, part: Trace) -> Program:
        traced, place = self._traced, self._workers.sharding()
        function, arguments = traces.as_program(part)
        program = Program(function, arguments, place, place, self._workers.platform)
        if any(part is optimizer.step for optimizer in traced.optimizers.values()):
            carry, (data, rows, seed, t), rate = traces.strong_shapes(part.arguments)
            rows = jax.ShapeDtypeStruct((self.width, *rows.shape), rows.dtype)
            carry, where = (
                jax.tree.leaves(carry),
                Where(jax.tree.leaves(data), rows, seed, t),
            )
            return program._replace(
                function=functools.partial(_loop, part),
                arguments=(arguments[0], carry, where, t, rate),
                donated=(1,),
            )
        runs_seldom = part is traced.init or part is traced.gradient
        if runs_seldom and program.platform == "cpu":
            # Random numbers then compile three times as fast.
            return program._replace(options=(("xla_backend_optimization_level", 1),))
        return program


def _loop(
    step: Trace, held: Any, carry: list[Any], first: Where, count: Any, rate: Any
) -> list[Any]:
    """Takes `count` steps, but stops after a loss that is not finite.

    `first` has the rows of all the steps.

    Returns:
        The arrays of `carry`, each step's loss, and the number of steps taken.
    """

    def body(state: Any) -> Any:
        i, _, carry, losses = state
        rows = jax.lax.dynamic_index_in_dim(first.rows, i, keepdims=False)
        where = first._replace(rows=rows, t=first.t + i)
        carry, loss = traces.call(step, carry, where, rate, data=held)
        losses = jax.lax.dynamic_update_index_in_dim(losses, loss, i, 0)
        return (
            i + 1,
            jnp.isfinite(loss) & (i + 1 < count),
            jax.tree.leaves(carry),
            losses,
        )

    losses = jnp.zeros(len(first.rows), step.result[1].dtype)
    start = np.int32(0), np.True_, carry, losses
    taken, _, carry, losses = jax.lax.while_loop(lambda state: state[1], body, start)
    return [*carry, losses, taken]
