"""The compiled part of a sweep: some steps of one rule, on one block of runs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.custom_batching
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec

from powergrad_optax.experiments._runs import contents, devices, traces
from powergrad_optax.experiments._runs.devices import Workers
from powergrad_optax.experiments._runs.programs import Program
from powergrad_optax.experiments._sweep.rule import Rule, RunState, Shared

# (block, the data of the rule's traces, shared, t0, t1) -> block. It looks at the
# points after t0, ..., t1 - 1 updates, and steps on from each. Every leaf of a block
# has a row for each run.
Loop = Callable[[RunState, Any, Shared, jax.Array, jax.Array], RunState]
# It may change only how a block lies in memory.
Arrange = Callable[[RunState], RunState]

ROUND = 32  # A loop may be quickest if t1 - t0 is a multiple of this.


def make_program(
    loop: Loop, rule: Rule, block: RunState, data: Any, workers: Workers, threads: int
) -> Program:
    """`block` is like those that the loop will get, and `data` is on the devices."""
    _, t, shared = traces.strong_shapes(rule.step.arguments)
    program = over_runs(loop, workers, block, data, shared, t, t)
    if workers.platform != "cpu":
        return program
    # Blocks stay in the cache, so the wider vectors of AVX-512 pay.
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if threads > 1:  # Ours fill the cores, and XLA's own would only get in their way.
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return program._replace(options=tuple(options.items()))


def over_runs(
    function: Callable[..., Any], workers: Workers, block: Any, data: Any, *shared: Any
) -> Program:
    """The block and the result are split over the devices. `data` stays where it is."""
    if workers.mesh is not None:
        each, same = PartitionSpec(devices.AXIS), [PartitionSpec()] * (1 + len(shared))
        function = devices.on_each_device(function, workers.mesh, (each, *same), each)
    split, whole = workers.sharding(split=True), [workers.sharding()] * len(shared)
    places = split, jax.tree.map(lambda x: x.sharding, data), *whole
    arguments = traces.strong_shapes((block, data, *shared))
    return Program(function, arguments, places, split, workers.platform)


def empty_block(rule: Rule, width: int) -> RunState:
    return jax.tree.map(lambda x: np.zeros((width, *x.shape), x.dtype), rule.run)


def make_loop(rule: Rule, arrange: Arrange | None) -> Loop:
    def is_count(x: jax.ShapeDtypeStruct) -> bool:
        return not x.shape and np.issubdtype(x.dtype, np.integer)

    advance = functools.partial(_advance, rule, arrange)
    each = jax.tree.map(lambda _: True, rule.run)

    def loop(*args: Any) -> RunState:
        # A step count that all runs share keeps schedules and bias corrections cheap.
        state = [not is_count(x) for x in rule.run.state]
        try:
            return advance(each._replace(state=state), *args)
        except ValueError:  # `vmap` has found that a count can differ between runs.
            return advance(each, *args)

    return loop


def _advance(
    rule: Rule,
    arrange: Arrange | None,
    varies: RunState,
    block: RunState,
    data: Any,
    shared: Shared,
    t0: jax.Array,
    t1: jax.Array,
) -> RunState:
    """`varies` says of each leaf whether every run has its own."""

    def start(run: RunState) -> RunState:
        return traces.call(rule.start, run, data=data[0])

    def step(t: jax.Array, run: RunState) -> RunState:
        return traces.call(rule.step, run, t, shared, data=data[1])[0]

    if any(map(contents.uses_rbg, rule)):
        # Under `vmap`, that generator would draw for every run from the first key.
        start, step = map(jax.custom_batching.sequential_vmap, (start, step))
    width = len(block.latest.before)
    axes = jax.tree.map(lambda differs: 0 if differs else None, varies)

    def step_all(t: jax.Array, block: RunState) -> RunState:
        block = jax.vmap(step, (None, axes), axes)(t, block)
        return arrange(block) if arrange else block

    block = jax.tree.map(lambda x, differs: x if differs else x[0], block, varies)
    block = lax.cond(t0 == 0, jax.vmap(start, (axes,), axes), lambda x: x, block)
    block = lax.fori_loop(t0, t1, step_all, block)
    return jax.tree.map(
        lambda x, differs: x if differs else lax.broadcast(x, [width]), block, varies
    )


def batched(traced: traces.Trace) -> traces.Trace:
    """The same under `vmap` over its first argument, with any batching rules."""
    first, *others = traced.arguments
    pair = jax.tree.map(lambda x: jax.ShapeDtypeStruct((2, *x.shape), x.dtype), first)
    axes = 0, *[None] * len(others)
    return traces.trace(
        jax.vmap(functools.partial(traces.call, traced), axes), pair, *others
    )
