"""The compiled part of a sweep: some steps of one rule, on one block of runs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec

from powergrad_optax.experiments._runs import contents, devices, traces
from powergrad_optax.experiments._runs.devices import Workers
from powergrad_optax.experiments._runs.programs import Program
from powergrad_optax.experiments._sweep.rule import Rule, Run, Shared

# (block, the data of the rule's traces, shared, t0, t1) -> block. It looks at the
# points after t0, ..., t1 - 1 updates, and steps on from each. Every leaf of a block
# has a row for each run.
Loop = Callable[[Run, Any, Shared, jax.Array, jax.Array], Run]

# Up to this size of a point, the CPU's vectors had better lie along the runs.
_SHORT_POINT = 64


def make_program(
    loop: Loop, rule: Rule, block: Run, data: Any, workers: Workers
) -> Program:
    """`block` is like those that the loop will get, and `data` is on the devices."""
    _, t, shared = traces.strong_shapes(rule.step.arguments)
    if workers.mesh is not None:
        each, same = PartitionSpec(devices.AXIS), PartitionSpec()
        loop = devices.on_each_device(loop, workers.mesh, (each, *[same] * 4), each)
    split, whole = workers.sharding(split=True), workers.sharding()
    places = split, jax.tree.map(lambda x: x.sharding, data), whole, whole, whole
    arguments = *traces.strong_shapes((block, data)), shared, t, t
    program = Program(loop, arguments, places, split, workers.platform)
    if workers.platform == "cpu":
        # Blocks stay in the cache, so the wider vectors of AVX-512 pay.
        return program._replace(options=(("xla_cpu_prefer_vector_width", 512),))
    return program


def empty_block(rule: Rule, width: int) -> Run:
    return jax.tree.map(lambda x: np.zeros((width, *x.shape), x.dtype), rule.run)


def advance(
    rule: Rule, block: Run, data: Any, shared: Shared, t0: jax.Array, t1: jax.Array
) -> Run:
    """With the rule, it is a `Loop`."""

    def start(run: Run) -> Run:
        return traces.call(rule.start, run, data=data[0])

    def step(t: jax.Array, run: Run) -> Run:
        return traces.call(rule.step, run, t, shared, data=data[1])[0]

    if any(map(contents.uses_rbg, rule)):
        # Under `vmap`, that generator would draw for every run from the first key.
        start, step = map(jax.custom_batching.sequential_vmap, (start, step))
    size = sum(x.size for x in rule.run.params)
    axis, width = -1 if size <= _SHORT_POINT else 0, len(block.latest.before)
    varies = _find_varying(lambda run: lax.fori_loop(t0, t1, step, start(run)), block)
    axes = jax.tree.map(lambda differs: axis if differs else None, varies)

    def enter(x: jax.Array, differs: bool) -> jax.Array:
        return jnp.moveaxis(x, 0, axis) if differs else x[0]

    def leave(x: jax.Array, differs: bool) -> jax.Array:
        return jnp.moveaxis(x, axis, 0) if differs else lax.broadcast(x, [width])

    block = jax.tree.map(enter, block, varies)
    block = lax.cond(t0 == 0, jax.vmap(start, (axes,), axes), lambda x: x, block)
    block = lax.fori_loop(t0, t1, jax.vmap(step, (None, axes), axes), block)
    return jax.tree.map(leave, block, varies)


def _find_varying(whole_run: Callable[[Run], Run], block: Run) -> Run:
    """Asks `vmap` which leaves can come to differ between runs.

    A step count that all runs share keeps schedules and bias corrections cheap.
    """
    flags = []

    @jax.custom_batching.custom_vmap
    def watch(run: Run) -> Run:
        return run

    @watch.def_vmap
    def _(size: int, is_batched: list[Run], run: Run) -> tuple[Run, Run]:
        flags.extend(is_batched[0].state)
        return run, is_batched[0]

    jax.eval_shape(jax.vmap(lambda run: watch(whole_run(run))), block)
    return jax.tree.map(lambda _: True, block)._replace(state=flags)


def batched(traced: traces.Trace) -> traces.Trace:
    """The same under `vmap` over its first argument, with any batching rules."""
    first, *others = traced.arguments
    pair = jax.tree.map(lambda x: jax.ShapeDtypeStruct((2, *x.shape), x.dtype), first)
    axes = 0, *[None] * len(others)
    return traces.trace(
        jax.vmap(functools.partial(traces.call, traced), axes), pair, *others
    )
