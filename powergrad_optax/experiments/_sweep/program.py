"""The compiled part of a sweep: some steps of one optimizer, on one block of runs."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec

from powergrad_optax.experiments._runs import devices, traces
from powergrad_optax.experiments._runs.devices import Workers
from powergrad_optax.experiments._runs.identity import Identity, identify
from powergrad_optax.experiments._runs.traces import Trace
from powergrad_optax.experiments._sweep.kernel import as_one_kernel, store_shared
from powergrad_optax.experiments._sweep.objective import Objective, value_dtype
from powergrad_optax.experiments._sweep.optimizer import Optimizer
from powergrad_optax.experiments._sweep.scalars import share_divisions, to_scalars

# Each further coordinate adds about a tenth of a second of compilation.
_MOST_SCALARS = 4


class Seen(NamedTuple):
    """The latest point of a run, which stops changing when the run ends."""

    point: list[Any]
    value: Any
    before: Any  # How many points came before the one that ended it.


class Run(NamedTuple):
    """What one run carries from step to step."""

    keywords: list[Any]
    params: list[Any]
    state: list[Any]
    latest: Seen
    at_target: Seen | None  # If runs go on past the target, what would have been kept.


class Program(NamedTuple):
    parts: dict[str, Trace]  # They take and return flat lists.
    identity: Identity
    is_scalar: bool  # Whether those lists hold single elements, not whole leaves.
    run: Run  # Of shapes.
    varies: Run  # Of flags. A step count that runs share keeps schedules scalar.


def make_program(
    objective: Objective, optimizer: Optimizer, go_on: bool, workers: Workers
) -> Program:
    parts = {"gradient": objective.value_and_grad}
    parts |= {name: part for name, part in optimizer._asdict().items() if part}
    identity, scalars = identify(*parts.values()), None
    size = sum(leaf.size for leaf in jax.tree.leaves(objective.start))
    if size <= _MOST_SCALARS and workers.platform == "cpu" and not workers.context:
        scalars = to_scalars(parts, identity)
    parts = scalars or parts

    def shapes(name: str, slots: list[int]) -> list[jax.ShapeDtypeStruct]:
        types = (parts[name].types[slot] for slot in slots)
        return [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types]

    params = shapes("gradient", parts["gradient"].outputs[1:])
    keywords = shapes("init", parts["init"].inputs[: -len(params)])
    state = shapes("init", parts["init"].outputs)
    value = jax.ShapeDtypeStruct((), value_dtype(objective.start))
    seen = Seen(params, value, jax.ShapeDtypeStruct((), np.int32))
    run = Run(keywords, params, state, seen, seen if go_on else None)
    varies = jax.tree.map(lambda _: True, run)._replace(state=_find_varying(parts, run))
    return Program(parts, identity, scalars is not None, run, varies)


def _find_varying(parts: dict[str, Trace], run: Run) -> list[bool]:
    """Which leaves of the state can come to differ between runs."""
    init, update = parts["init"], parts["update"]
    slots = traces.varying(init, [True] * len(init.inputs))
    flags = [slot in slots for slot in init.outputs]
    while True:
        slots = traces.varying(update, _marks(update, run, flags))
        new = [slot in slots for slot in update.outputs[len(run.params) :]]
        if not any(map(bool.__gt__, new, flags)):
            return flags
        flags = list(map(max, new, flags))


def _marks(update: Trace, run: Run, state: list[bool]) -> list[bool]:
    """Which inputs of the update differ between runs. The last, `args`, never do."""
    marks = (
        [True] * len(run.keywords + run.params) + state + [True] * (len(run.params) + 2)
    )
    return marks + [False] * (len(update.inputs) - len(marks))


def state_bytes(program: Program) -> int:
    return sum(map(traces.count_bytes, jax.tree.leaves(program.run)))


def working_bytes(program: Program) -> int:
    """A bound on the memory that one run takes while it steps."""
    run, total = program.run, 2 * state_bytes(program)
    for name, part in program.parts.items():
        marks = [True] * len(part.inputs)
        if name == "update":
            marks = _marks(part, run, program.varies.state)
        elif name in ("gradient", "value"):
            marks = [i < len(run.params) for i in range(len(part.inputs))]
        total += traces.bytes_needed(part, marks)
    return total


def constants(program: Program) -> dict[str, list[Any]]:
    return {name: list(part.constants.values()) for name, part in program.parts.items()}


def lower(
    program: Program, data: Any, width: int, workers: Workers
) -> Callable[[], Any]:
    """Lowers `_advance` for `width` runs, and returns the function that compiles it."""
    split, shared = workers.sharding(split=True), workers.sharding()
    places = jax.tree.map(lambda varies: split if varies else shared, program.varies)
    block = jax.tree.map(
        lambda x, varies: jax.ShapeDtypeStruct((width,) * varies + x.shape, x.dtype),
        program.run,
        program.varies,
    )
    target, times = np.zeros((), program.run.latest.value.dtype), np.zeros(3, np.int32)

    def lowered(one_kernel: bool) -> Any:
        advance = functools.partial(_advance, program, one_kernel)
        if workers.mesh is not None:
            each, same = PartitionSpec(devices.AXIS), PartitionSpec()
            specs = jax.tree.map(
                lambda varies: each if varies else same, program.varies
            )
            advance = jax.shard_map(
                advance,
                mesh=workers.mesh,
                in_specs=(specs, same, same, same),
                out_specs=specs,
                check_vma=False,
            )
        jitted = jax.jit(
            advance,
            in_shardings=(
                places,
                jax.tree.map(lambda x: x.sharding, data),
                shared,
                shared,
            ),
            out_shardings=places,
        )
        return jitted.lower(block, data, target, times)

    first = lowered(program.is_scalar)

    def compile_() -> Any:
        if workers.platform != "cpu":
            return first.compile()
        try:
            # Blocks stay in the cache, so the wider vectors of AVX-512 pay.
            return first.compile({"xla_cpu_prefer_vector_width": 512})
        except jax.errors.JaxRuntimeError:  # XLA promises neither option nor kernel.
            return lowered(False).compile()

    return compile_


def _advance(
    program: Program, one_kernel: bool, block: Run, data: Any, target: Any, times: Any
) -> Run:
    """Looks at the points after t0, ..., t1 - 1 updates, and steps on from each.

    `data` is (constants, args), and `times` is (t0, t1, the sweep's steps).
    """
    axes = jax.tree.map(lambda varies: 0 if varies else None, program.varies)

    def advance(block: Run, data: Any, target: Any, times: Any) -> Run:
        held, args = data
        if program.is_scalar:
            args = [_element(x, i) for x in args for i in range(x.size)]
        t0, t1, last = (_element(times, i) for i in range(3))

        def call(name: str, *inputs: Any) -> list[Any]:
            extra = args if name in ("gradient", "value", "update") else []
            part = program.parts[name]
            if program.is_scalar and name == "update":
                part = share_divisions(
                    part, _marks(part, program.run, program.varies.state)
                )
            after = store_shared(part, name == "gradient") if one_kernel else None
            return traces.call_flat(part, held[name], [*inputs, *extra], after)

        def start(run: Run) -> Run:
            return run._replace(state=call("init", *run.keywords, *run.params))

        def step(t: Any, run: Run) -> Run:
            return _step(call, "point" in program.parts, run, t, last, target)

        fresh = functools.partial(jax.vmap(start, (axes,), axes), block)
        if program.is_scalar:
            block = block._replace(state=_where(t0 == 0, fresh().state, block.state))
        else:
            block = lax.cond(t0 == 0, fresh, lambda: block)
        return lax.fori_loop(t0, t1, jax.vmap(step, (None, axes), axes), block)

    return (as_one_kernel(advance) if one_kernel else advance)(
        block, data, target, times
    )


def _step(
    call: Callable[..., list[Any]],
    looks_ahead: bool,
    run: Run,
    t: Any,
    last: Any,
    target: Any,
) -> Run:
    """A run that has ended keeps its last point in `params`, and goes nowhere else."""
    point, grad = run.params, []
    if looks_ahead:
        moving = lax.eq(run.latest.before, t)
        point = _where(moving, call("point", *run.params, *run.state), point)
        value = call("value", *point)[0]
    else:
        value, *grad = call("gradient", *point)
    floor = None if run.at_target else target
    (kept,) = _where(lax.eq(run.latest.before, t), [value], [run.latest.value])
    latest = Seen(point, kept, _count(run.latest.before, t, point, kept, floor))
    at_target = run.at_target
    if at_target:
        *kept, kept_value = _where(
            lax.eq(at_target.before, t),
            [*point, value],
            [*at_target.point, at_target.value],
        )
        at_target = Seen(
            kept, kept_value, _count(at_target.before, t, point, value, target)
        )

    goes_on = lax.bitwise_and(lax.gt(latest.before, t), lax.lt(t, last))
    params = run.params
    if looks_ahead:
        params = _where(goes_on, params, point)
        value, *grad = call("gradient", *params)
    new = call("update", *run.keywords, *params, *run.state, value, *grad, goes_on)
    params, state = _where(goes_on, new[: len(params)], point), new[len(params) :]
    return Run(run.keywords, params, state, latest, at_target)


def _count(before: Any, t: Any, point: Sequence[Any], value: Any, floor: Any) -> Any:
    """Adds 1 if the run has come this far, and does not end at this point."""
    checks = [lax.eq(before, t), *([] if floor is None else [lax.ge(value, floor)])]
    for x in value, *point:
        checks.append(lax.reduce_and(lax.is_finite(x), range(x.ndim)))
    is_live = functools.reduce(lax.bitwise_and, checks)
    return lax.add(before, lax.convert_element_type(is_live, np.int32))


def _where(condition: Any, yes: Sequence[Any], no: Sequence[Any]) -> list[Any]:
    return [lax.select(condition, a, b) for a, b in zip(yes, no, strict=True)]


def _element(x: Any, index: int) -> Any:
    return lax.index_in_dim(lax.reshape(x, (x.size,)), index, keepdims=False)
