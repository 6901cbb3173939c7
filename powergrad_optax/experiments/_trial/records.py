"""What is asked of a run, and what is kept of it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from powergrad_optax.experiments._judge.runs import FINAL, Costs, Run

# No whole run, but `trial`'s look at the initial parameters and at a few short runs.
SCOUT = Run("scout", 0, 0.0)
_CURVE_POINTS = 100


class Job(NamedTuple):
    optimizer: str
    run: Run


class Record(NamedTuple):
    cost: float  # As the judge takes it. The scout's is that before any step.
    seconds_per_step: float = math.nan
    curve: np.ndarray = np.zeros(0)  # The mean training loss up to each `curve_steps`.
    metrics: Mapping[str, float] = {}
    stopped_by: str = ""  # The error that ended the run, and counts as divergence.
    guess: float = math.nan  # The scout's first rate.


Records = dict[Run, Record]  # One optimizer's, in the order asked for.


def to_cost(value: float, sign: int) -> float:
    return sign * value if math.isfinite(value) else math.inf


def costs_of(records: Records) -> Costs:
    return {run: record.cost for run, record in records.items() if run != SCOUT}


def draw_seeds(seed: int, run: Run) -> np.ndarray:
    """Three uint32s, from which all the randomness of a run comes."""
    spawn_key = int(run.stage == FINAL), run.seed
    return np.random.SeedSequence(seed, spawn_key=spawn_key).generate_state(3)


def curve_steps(steps: int) -> np.ndarray:
    points = min(steps, _CURVE_POINTS)
    return (np.arange(1, points + 1) * steps + points - 1) // points
