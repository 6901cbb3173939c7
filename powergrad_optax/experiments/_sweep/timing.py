"""Measures what a step costs, in the very program that `sweep` runs."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from powergrad_optax.experiments._runs.devices import put
from powergrad_optax.experiments._sweep.engine import run_job
from powergrad_optax.experiments._sweep.plan import make_plan, prepare
from powergrad_optax.experiments._sweep.request import precision, read_request


def step_timer(
    objective: Callable[[Any], Any],
    factory: Any,
    rate: float,
    starts: np.ndarray,
    steps: int,
) -> Callable[[], float]:
    """A function that gives the device's seconds for one step of one run."""
    request = read_request(
        objective,
        {"timed": factory},
        {"learning_rate": rate},
        starts,
        steps,
        None,
        threads=1,
    )
    request = request._replace(stop_at_target=False, chunk_size=len(starts))
    with precision(starts):
        plan = make_plan(request)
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
