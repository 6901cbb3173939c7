"""A sweep's traced functions, and the pieces in which its runs fit the devices."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from powergrad_optax.experiments._runs import contents, devices, programs
from powergrad_optax.experiments._runs.devices import Workers
from powergrad_optax.experiments._runs.programs import Pending
from powergrad_optax.experiments._runs.traces import Trace
from powergrad_optax.experiments._sweep import program
from powergrad_optax.experiments._sweep.groups import Group, make_groups
from powergrad_optax.experiments._sweep.objective import Objective, trace_objective
from powergrad_optax.experiments._sweep.request import Request
from powergrad_optax.experiments._sweep.rule import Rule

try:
    from powergrad_optax.experiments._sweep._scalars import choose_layout, rewrite
except ImportError:  # It only adds speed, and needs more of JAX than JAX promises.
    choose_layout = rewrite = None

# On a CPU, a block of this many runs stays in cache.
_CPU_WIDTH, _CPU_SCALAR_WIDTH = 256, 1024
_CPU_CHUNK = 1 << 14, 1 << 25  # The most runs, and the most bytes of their state.
_ACCELERATOR_CHUNK = 1 << 20, 1 << 28  # For each device.


class GroupJob(NamedTuple):
    """A group, with all that it needs to run."""

    group: Group
    data: list[list[Any]]  # Of each trace of its rule, on the devices.
    run_bytes: int  # A bound on the memory that one run takes while it steps.
    scalars: Any  # Its rule for the fast path, or None.


class Plan(NamedTuple):
    request: Request
    objective: Objective
    args: list[jax.Array]  # Their leaves, on the devices.
    data: list[Any]  # Of the objective's own trace, on the devices.
    jobs: list[GroupJob]
    workers: Workers
    threads: int
    chunk_size: int
    # Chunks are cut from each of these lists of cells in turn. They are the groups',
    # unless a checkpoint from an earlier release has others.
    layout: list[np.ndarray]
    prepared: dict[int, Pending]  # For each job, once `prepare` has seen it.


def make_plan(request: Request) -> Plan:
    """Traces every function, and compiles none."""
    start = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), request.points
    )

    def build() -> tuple[Objective, list[Group]]:
        objective = trace_objective(request.function, start, request.args)
        groups = make_groups(objective, request)
        return objective, groups

    def parts(built: tuple[Objective, list[Group]]) -> list[Trace]:
        return [group.rule.step for group in built[1]]

    workers, (objective, groups) = devices.trace_on(
        request.workers, build, parts, is_joint=True
    )
    with devices.placed(workers):
        args = devices.put(workers, jax.tree.leaves(request.args), keep_sharded=False)
        held = [[x.data for x in each.rule] for each in groups]
        own, held = devices.put(workers, (objective.value_and_grad.data, held))
    jobs = [
        GroupJob(
            group, data, _working_bytes(group.rule), _find_scalars(group.rule, workers)
        )
        for group, data in zip(groups, held, strict=True)
    ]
    threads = devices.count_threads(workers, max(job.run_bytes for job in jobs))
    layout = [group.cells for group in groups]
    runs = request.starts * max(map(len, layout))
    if (chunk_size := request.chunk_size) is None:
        size = (
            max(contents.count_bytes(x.rule.run) for x in groups) + request.result_bytes
        )
        chunk_size = _choose_chunk_size(runs, len(jobs), size, workers, threads)
    chunk_size = min(chunk_size, runs)
    return Plan(
        request, objective, args, own, jobs, workers, threads, chunk_size, layout, {}
    )


def _working_bytes(rule: Rule) -> int:
    return 2 * contents.count_bytes(rule.run) + sum(map(contents.bytes_needed, rule))


def _find_scalars(rule: Rule, workers: Workers) -> Any:
    is_suited = workers.platform in ("cpu", "cuda") and workers.context is None
    return rewrite(rule, workers.platform) if rewrite and is_suited else None


def _find_layout(rule: Rule, workers: Workers) -> program.Arrange | None:
    is_suited = workers.platform == "cpu" and workers.context is None
    return choose_layout(rule) if choose_layout and is_suited else None


def _choose_chunk_size(
    runs: int, jobs: int, run_bytes: int, workers: Workers, threads: int
) -> int:
    """As large as memory allows, while every worker still has a chunk."""
    most, room = _CPU_CHUNK if workers.platform == "cpu" else _ACCELERATOR_CHUNK
    most = max(1, min(most, room // run_bytes)) * len(workers.devices)
    # Processes must agree, and may differ in their cores.
    hands = threads if workers.processes == 1 else 4 * workers.processes
    shares = math.ceil(hands / jobs)
    return math.ceil(runs / (shares * math.ceil(runs / most / shares)))


def block_width(plan: Plan, job: GroupJob) -> int:
    """How many runs step side by side, over all devices."""
    workers, count = plan.workers, len(plan.workers.devices)
    runs = min(plan.chunk_size, plan.request.starts * len(job.group.cells))
    runs = most = math.ceil(runs / count)
    room = devices.spare_memory(workers) // plan.threads
    if workers.platform == "cpu":
        most = _CPU_SCALAR_WIDTH if job.scalars else _CPU_WIDTH
    most = max(1, min(most, room // job.run_bytes))
    width = math.ceil(runs / math.ceil(runs / most))
    # In whole vectors, so that sweeps of nearly one size also share a program.
    return count * (16 * math.ceil(width / 16) if width > 64 else width)


def prepare(plan: Plan, number: int) -> Pending:
    """Lowers a job's program if it is new, so call it first in the user's thread."""
    if number not in plan.prepared:
        with devices.placed(plan.workers):
            plan.prepared[number] = _lower(plan, plan.jobs[number])
    return plan.prepared[number]


def _lower(plan: Plan, job: GroupJob) -> Pending:
    rule = job.group.rule
    block = program.empty_block(rule, block_width(plan, job))
    if job.scalars:
        block, loop = job.scalars.separated(block), job.scalars.advance
    else:
        loop = program.make_loop(rule, _find_layout(rule, plan.workers))
    made = program.make_program(loop, rule, block, job.data, plan.workers, plan.threads)
    if job.scalars:
        plain = functools.partial(job.scalars.advance, one_kernel=False)
        return programs.prepare_known(made, job.scalars, made._replace(function=plain))
    try:
        return programs.prepare(made)
    except Exception as error:
        _check_batching(plan.objective)
        raise ValueError(
            f"optimizers[{job.group.name!r}] cannot be batched by jax.vmap, which runs"
            f" the starts side by side: {error}"
        ) from error


def _check_batching(objective: Objective) -> None:
    try:
        program.batched(objective.value_and_grad)
    except Exception as error:
        raise ValueError(
            "objective cannot be batched by jax.vmap, which runs the starts side by"
            " side. A jax.pure_callback needs vmap_method='sequential' for that. It"
            f" raised {type(error).__name__}: {error}"
        ) from error
