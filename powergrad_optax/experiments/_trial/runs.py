"""A run: its seeds, who makes it, what is kept of it, and when it has diverged."""

import abc
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np
from jax.experimental import checkify

from powergrad_optax.experiments._judge.search import FINAL, Costs, Run
from powergrad_optax.experiments._runs.devices import Workers
from powergrad_optax.experiments._runs.evidence import Evidence

# No whole run, but a guess at the first rate, where the options give none.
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
    cost: float  # As the judge takes it: lower is better.
    seconds_per_step: float = math.nan
    curve: Sequence[float] = ()  # The mean training loss up to each `curve_steps`.
    metrics: Mapping[str, float] = {}
    stopped_by: str = ""  # The error that ended the run, and counts as divergence.
    guess: float = math.nan  # The scout's first rate.


Records = dict[Run, Record]  # One optimizer's, in the order asked for.


class Clues(NamedTuple):
    """What a maker knows of the problem, beyond the values of its runs."""

    eps: float = 0.0  # Of the dtype in which the value is computed.
    start: float | None = None  # The cost before any step.
    is_training_loss: bool = False  # Whether that is the value.
    bad_gradient: str = ""  # What is wrong with the gradient at the start, if anything.
    idle_leaves: tuple[str, ...] = ()  # Their gradient stays exactly zero.
    hint: str = ""  # One more possible cause of any fault.


class Identity(NamedTuple):
    """What a checkpoint knows of a maker."""

    settings: dict[str, Any]
    evidence: dict[str, Evidence]
    device: str = "unknown"  # Its kind.
    eps: float = 0.0


class Maker(abc.ABC):
    """A way to make runs. This is all in which `trial` and `trial_loop` differ."""

    workers = Workers((), None)

    @abc.abstractmethod
    def submit(self, job: Job) -> Future[Record]:
        """Starts a run."""

    @abc.abstractmethod
    def describe(self, job: Job) -> str:
        """The note for an error that a run raises."""

    @abc.abstractmethod
    def seed_of(self, run: Run) -> int:
        """The seed that the result shows for a run."""

    @abc.abstractmethod
    def identify(self) -> Identity:
        """What a checkpoint keeps, to know its own trial again."""

    @abc.abstractmethod
    def find_clues(self, records: dict[str, Records]) -> Clues:
        """What the report needs, once all runs have ended."""

    def wait(self, job: Job, future: Future[Record]) -> Record:
        try:
            return future.result()
        except Exception as error:
            error.add_note(self.describe(job))
            raise


def to_cost(value: float, sign: int) -> float:
    if sign * value == -math.inf:
        raise ValueError(
            f"A run's value is {value}, which may mean a perfect fit or an overflow."
            " For a perfect fit, keep the value finite, as in log(error + 1e-30). For a"
            f" run that has diverged, return NaN. If {value} is the worst value, the"
            f" trial needs maximize={sign > 0}."
        )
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
