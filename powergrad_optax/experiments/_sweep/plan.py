"""What a sweep is to run, and in what pieces its runs fit the devices."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax.experiments._runs import devices, programs
from powergrad_optax.experiments._runs.devices import Workers
from powergrad_optax.experiments._runs.traces import Trace
from powergrad_optax.experiments._sweep import program
from powergrad_optax.experiments._sweep.groups import Group, make_groups
from powergrad_optax.experiments._sweep.inputs import Axis
from powergrad_optax.experiments._sweep.objective import (
    Objective,
    check_batching,
    trace_objective,
    value_dtype,
)
from powergrad_optax.experiments._sweep.program import Program

# On a CPU, a block of this many runs stays in cache.
_CPU_WIDTH, _CPU_SCALAR_WIDTH = 512, 1024
# The temporaries of all threads together, but each thread may have the second figure.
_CPU_BYTES, _CPU_THREAD_BYTES = 200_000_000, 30_000_000
_CPU_CHUNK = 1 << 14, 1 << 25  # The most runs, and the most bytes of their state.
_ACCELERATOR_CHUNK = 1 << 17, 1 << 28  # For each device.


class Settings(NamedTuple):
    steps: int
    target: float
    record_at: np.ndarray
    record_paths: bool = False
    stop_at_target: bool = True


class Problem(NamedTuple):
    """The arguments of a sweep, checked."""

    objective: Callable[..., Any]
    args: tuple[Any, ...]
    optimizers: dict[str, Any]
    grid: dict[str, Axis]
    points: Any
    settings: Settings

    @property
    def starts(self) -> int:
        return len(jax.tree.leaves(self.points)[0])


class Job(NamedTuple):
    group: Group
    program: Program
    data: Any  # The program's constants and the leaves of `args`, on the devices.


class Plan(NamedTuple):
    problem: Problem
    objective: Objective
    jobs: list[Job]
    workers: Workers
    threads: int
    chunk_size: int


def precision(points: Any) -> AbstractContextManager[Any]:
    """Plan and run inside this: float64 starts run in float64."""
    is_double = np.float64 in (value_dtype(points), jnp.result_type(float))
    return jax.enable_x64(is_double)


def make_plan(
    problem: Problem, workers: Workers, chunk_size: int | None, result_bytes: int
) -> Plan:
    """Traces every function, and compiles none. `result_bytes` is for one run."""
    start = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), problem.points
    )

    def build(workers: Workers) -> tuple[Objective, list[Group]]:
        on = workers.platform
        objective = trace_objective(problem.objective, start, problem.args, on)
        return objective, make_groups(objective, problem.optimizers, problem.grid, on)

    def parts(built: tuple[Objective, list[Group]]) -> list[Trace]:
        return [
            built[0].value_and_grad,
            *(group.optimizer.update for group in built[1]),
        ]

    workers, (objective, groups) = devices.trace_on(workers, build, parts)
    go_on = not problem.settings.stop_at_target
    with devices.placed(workers):
        made = [
            program.make_program(objective, g.optimizer, go_on, workers) for g in groups
        ]
        args = devices.put(workers, jax.tree.leaves(problem.args), keep_sharded=False)
        held = devices.put(workers, list(map(program.constants, made)))
    jobs = list(map(Job, groups, made, [(each, args) for each in held]))
    threads = devices.count_threads(workers, max(map(program.working_bytes, made)))
    runs = problem.starts * max(len(group.cells) for group in groups)
    if chunk_size is None:
        run_bytes = max(map(program.state_bytes, made)) + result_bytes
        chunk_size = _choose_chunk_size(runs, len(jobs), run_bytes, workers, threads)
    return Plan(problem, objective, jobs, workers, threads, min(chunk_size, runs))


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


def block_width(plan: Plan, job: Job) -> int:
    """How many runs step side by side, over all devices."""
    workers, count = plan.workers, len(plan.workers.devices)
    runs = min(plan.chunk_size, plan.problem.starts * len(job.group.cells))
    runs = most = math.ceil(runs / count)
    room = devices.spare_memory(workers) // plan.threads
    if workers.platform == "cpu":
        most = _CPU_SCALAR_WIDTH if job.program.is_scalar else _CPU_WIDTH
        room = min(room, max(_CPU_BYTES // plan.threads // count, _CPU_THREAD_BYTES))
    most = max(1, min(most, room // program.working_bytes(job.program)))
    width = math.ceil(runs / math.ceil(runs / most))
    # In whole vectors, so that sweeps of nearly one size also share a program.
    return count * (16 * math.ceil(width / 16) if width > 64 else width)


def prepare(plan: Plan, job: Job) -> Callable[[], Any]:
    """Lowers the job's program if it is new. What it returns gives the executable."""
    width, workers = block_width(plan, job), plan.workers

    def lower() -> Callable[[], Any]:
        try:
            return program.lower(job.program, job.data, width, workers)
        except Exception as error:
            check_batching(plan.objective)
            raise ValueError(
                f"optimizers[{job.group.name!r}] cannot be batched by jax.vmap, which"
                f" runs the starts side by side: {error}"
            ) from error

    _, identity, is_scalar, run, _ = job.program
    leaves, structure = jax.tree.flatten((run, job.data))
    types = tuple((jax.typeof(x), x.sharding) for x in leaves)
    details = is_scalar, structure, types, width, workers.devices, workers.context
    with devices.placed(workers):
        return programs.prepare(identity, details, lower)
