"""Measures what a step of each method costs, in the programs that `sweep` runs."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax.experiments._paper.methods import find_method
from powergrad_optax.experiments._sweep.engine import Settings, run_chunk
from powergrad_optax.experiments._sweep.groups import Group, make_groups
from powergrad_optax.experiments._sweep.inputs import read_grid
from powergrad_optax.experiments._sweep.workers import block_shape, find_workers


def seconds_per_step(
    function: Callable[[jax.Array], jax.Array],
    rates: dict[str, float],
    starts: np.ndarray,
    steps: int,
) -> np.ndarray:
    """Processor seconds for one step of one run, for each method at its rate.

    The methods take three turns each, and the quickest counts.
    """
    start = jax.ShapeDtypeStruct(starts.shape[1:], starts.dtype)
    with jax.enable_x64(np.float64 in (starts.dtype, jnp.result_type(float))):
        groups = []
        for name, rate in rates.items():
            method, grid = dict([find_method(name)]), read_grid({"learning_rate": rate})
            groups += make_groups(function, method, grid, start, go_on=True)
        turns = [[_time(group, starts, steps) for group in groups] for _ in range(3)]
    return np.min(turns, axis=0)


def _time(group: Group, starts: np.ndarray, steps: int) -> float:
    """Counts only the compiled calls, since Python's share would blur a short run."""
    shape, seconds = block_shape(len(starts), find_workers(1, None)), []
    executable = group.program.lower(shape, None)()

    def timed(*args: object) -> object:
        begin = time.process_time()
        result = jax.block_until_ready(executable(*args))
        seconds.append(time.process_time() - begin)
        return result

    settings = Settings(steps, -np.inf, np.zeros(0, int), False)
    run_chunk(group, range(len(starts)), starts, settings, timed, shape, lambda _: None)
    return sum(seconds) / (steps * len(starts))
