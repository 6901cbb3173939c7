"""Measures what a step costs, in the very program that `sweep` runs."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from powergrad_optax.experiments._runs.devices import find_workers, put
from powergrad_optax.experiments._sweep.engine import run_job
from powergrad_optax.experiments._sweep.inputs import read_grid
from powergrad_optax.experiments._sweep.plan import (
    Problem,
    Settings,
    make_plan,
    precision,
    prepare,
)


def step_timer(
    objective: Callable[[Any], Any],
    factory: Any,
    rate: float,
    starts: np.ndarray,
    steps: int,
) -> Callable[[], float]:
    """A function that gives the device's seconds for one step of one run."""
    settings = Settings(steps, -np.inf, np.zeros(0, int), stop_at_target=False)
    grid = read_grid({"learning_rate": rate})
    problem = Problem(objective, (), {"timed": factory}, grid, starts, settings)
    with precision(starts):
        plan = make_plan(problem, find_workers(1, None), len(starts), 0)
        executable = prepare(plan, 0)()
    (job,) = plan.jobs
    keywords = {key: x.repeat(len(starts)) for key, x in job.group.keywords.items()}

    # The processor's time leaves out other programs, but also an accelerator's work.
    is_cpu = plan.workers.platform == "cpu"
    clock = time.process_time if is_cpu else time.perf_counter

    def measure() -> float:
        seconds = []

        def timed(*args: Any) -> Any:  # Python's share would blur a short run.
            args = jax.block_until_ready(put(plan.workers, args))
            begin = clock()
            result = jax.block_until_ready(executable(*args))
            if is_cpu:  # The system counts XLA's thread only once that rests.
                time.sleep(0.001)
            seconds.append(clock() - begin)
            return result

        with precision(starts):
            run_job(plan, job, (keywords, [starts]), timed, lambda _: None)
        return sum(seconds) / (steps * len(starts))

    return measure
