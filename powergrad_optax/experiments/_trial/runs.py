"""A run: its seeds, what is kept of it, and which errors mean that it diverged."""

import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jax.experimental import checkify

from powergrad_optax.experiments._judge.search import FINAL, Costs, Run

# No whole run, but `trial`'s look at the initial parameters and at a few short runs.
SCOUT = Run("scout", 0, 0.0)
_CURVE_POINTS = 100
# From inside a compiled program, an error reaches us only as the text of a traceback.
_FAILED_CHECK = re.compile(
    r"^(?:equinox\.|_)EquinoxRuntimeError: (.*)|^(FloatingPointError\b.*)"
    r'|checkify\.py", line \d+, in \w+\n\w+Error: (.*)',
    re.MULTILINE,
)


class Job(NamedTuple):
    optimizer: str
    run: Run


class Record(NamedTuple):
    cost: float  # As the judge takes it. The scout's is that before any step.
    seconds_per_step: float = math.nan
    curve: Sequence[float] = ()  # The mean training loss up to each `curve_steps`.
    metrics: Mapping[str, float] = {}
    stopped_by: str = ""  # The error that ended the run, and counts as divergence.
    guess: float = math.nan  # The scout's first rate.


Records = dict[Run, Record]  # One optimizer's, in the order asked for.


def to_cost(value: float, sign: int) -> float:
    return sign * value if math.isfinite(value) else math.inf


def read_failed_check(error: Exception) -> str:
    """Its message if a numerical check raised it, which means that the run diverged."""
    if isinstance(error, FloatingPointError | checkify.JaxRuntimeError):
        return textwrap.shorten(str(error) or repr(error), 200)
    found = _FAILED_CHECK.search(str(error))
    return textwrap.shorten("".join(found.groups("")) or found[0], 200) if found else ""


def costs_of(records: Records) -> Costs:
    return {run: record.cost for run, record in records.items() if run != SCOUT}


def draw_seeds(seed: int, run: Run) -> np.ndarray:
    """Three uint32s, from which all the randomness of a run comes."""
    spawn_key = int(run.stage == FINAL), run.seed
    return np.random.SeedSequence(seed, spawn_key=spawn_key).generate_state(3)


def curve_steps(steps: int) -> np.ndarray:
    points = min(steps, _CURVE_POINTS)
    return (np.arange(1, points + 1) * steps + points - 1) // points
