"""The traced pieces of a trial as programs on one device, with their data."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax.experiments._runs import devices, programs, traces
from powergrad_optax.experiments._runs.devices import Workers
from powergrad_optax.experiments._runs.identity import identify
from powergrad_optax.experiments._runs.traces import Trace
from powergrad_optax.experiments._trial.batches import fixed_order
from powergrad_optax.experiments._trial.problem import Problem, Traced

# The most that one call of the loop takes.
_MOST_STEPS, _MOST_ROWS = 1024, 1 << 18


class Compiled:
    """Any thread may call its programs, and all share one copy of the data."""

    def __init__(self, problem: Problem, traced: Traced, workers: Workers) -> None:
        self._traced, self._workers = traced, workers
        self.width = max(1, min(_MOST_STEPS, _MOST_ROWS // (problem.batch_size or 1)))
        held = {id(part): list(part.constants.values()) for part in traced.parts()}
        data = jax.tree.leaves(problem.data)
        order = fixed_order(problem.rows, problem.batch_size)
        self.data, self.order, self._held = devices.put(workers, (data, order, held))
        self._programs: dict[int, Callable[[], Any]] = {}

    def lower(self, *parts: Trace | None) -> list[Callable[[], Any]]:
        """Call it in the user's thread. It returns what is left to compile, if any."""
        traced, sharding, new = self._traced, self._workers.sharding(), {}
        for part in parts:
            if part is None or id(part) in self._programs:
                continue
            is_step = any(part is x.step for x in traced.optimizers.values())
            width = self.width if is_step else None
            lower = functools.partial(_lower, part, width, sharding)
            runs_seldom = part is traced.init or part is traced.gradient
            if runs_seldom and self._workers.platform == "cpu":
                # Random numbers then compile three times as fast.
                lower = functools.partial(lower, xla_backend_optimization_level=1)
            details = "trial", width, sharding
            new[id(part)] = programs.prepare(identify(part), details, lower)
        self._programs |= new
        return list(new.values())

    def get(self, part: Trace) -> Callable[..., list[Any]]:
        """A step's program is `_loop`. Any other takes a list of the piece's inputs."""
        return functools.partial(self._programs[id(part)](), self._held[id(part)])


def _lower(part: Trace, width: int | None, sharding: Any, **options: Any) -> Any:
    held, inputs = (
        [jax.ShapeDtypeStruct(part.types[i].shape, part.types[i].dtype) for i in slots]
        for slots in (part.constants, part.inputs)
    )
    jit = functools.partial(jax.jit, in_shardings=sharding, out_shardings=sharding)
    if width is None:
        lowered = jit(functools.partial(traces.call_flat, part)).lower(held, inputs)
    else:
        count, (*arrays, rows, seed, step, rate) = len(part.outputs) - 1, inputs
        rows = jax.ShapeDtypeStruct((width, *rows.shape), rows.dtype)
        loop = jit(functools.partial(_loop, part), donate_argnums=1)
        lowered = loop.lower(
            held, arrays[:count], arrays[count:], (rows, seed, step, step, rate)
        )

    def compile_() -> Any:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError:  # XLA does not promise to keep its options.
            return lowered.compile()

    return compile_


def _loop(step: Trace, held: Any, carry: Any, data: Any, inputs: Any) -> list[Any]:
    """Takes `count` steps from `first` on, but stops after a loss that is not finite.

    Returns:
        The arrays of `carry`, each step's loss, and the number of steps taken.
    """
    rows, seed, first, count, rate = inputs

    def body(state: Any) -> Any:
        i, _, carry, losses = state
        batch = jax.lax.dynamic_index_in_dim(rows, i, keepdims=False)
        inputs = [*carry, *data, batch, seed, first + i, rate]
        *carry, loss = traces.call_flat(step, held, inputs)
        losses = jax.lax.dynamic_update_index_in_dim(losses, loss, i, 0)
        return i + 1, jnp.isfinite(loss) & (i + 1 < count), carry, losses

    start = np.int32(0), np.True_, carry, jnp.zeros(len(rows), step.result[1].dtype)
    taken, _, carry, losses = jax.lax.while_loop(lambda state: state[1], body, start)
    return [*carry, losses, taken]
