"""The one rule by which every claim is judged.

Each start gets a score from 0 to 1, from what the paper's figure plots, averaged
over the time limits. A side gains if its mean score is higher by more than `MARGIN`.
The 95% interval of the paired difference decides.

Each comparison also tries a made-up method, which closes half of the gap between the
second side's score and a perfect one. If even that would not gain, the test is blind,
and finding no gain tells nothing.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from powergrad_optax.experiments._paper.runs import scored
from powergrad_optax.experiments._statistics import converged_within, paired_mean

MARGIN = 0.02
HOLDS, FAILS, UNDECIDED = "holds", "does not hold", "undecided"
CANNOT_TELL = "cannot tell"


class Judgement(NamedTuple):
    verdict: str
    effect: float
    low: float
    high: float
    support: float  # How far the effect lies on the claim's side of the margin.
    could_see: bool  # Whether the made-up method would gain.

    def points(self) -> str:
        """The effect and its interval, in hundredths of a score."""
        effect, low, high = (f"{100 * x:+z.1f}" for x in self[1:4])
        return f"{effect} ({low} to {high})"


def judge(first: xr.DataArray, second: xr.DataArray, gains: bool = True) -> Judgement:
    """Judges the claim that `first` gains on `second`, or that it does not."""
    return judge_cases([first], second, gains)


def judge_cases(
    firsts: Sequence[xr.DataArray], second: xr.DataArray, gains: bool
) -> Judgement:
    """The same, if `first` may be any of several. The interval covers them all."""
    could_see = _interval((1 - second) / 2)[1] > MARGIN
    return _decide([first - second for first in firsts], gains, could_see)


def judge_formula(score: xr.DataArray) -> Judgement:
    """Judges the claim that runs score as a formula does, which is 1 by definition."""
    return _decide([1 - score], gains=False, could_see=True)


def _decide(cases: list[xr.DataArray], gains: bool, could_see: bool) -> Judgement:
    effects, lows, highs = zip(*map(_interval, cases), strict=True)
    effect, low, high = float(np.median(effects)), min(lows), max(highs)
    verdict = HOLDS if (low > MARGIN) == gains else FAILS
    if low <= MARGIN <= high:
        verdict = UNDECIDED
    elif not could_see and low <= MARGIN and high >= -MARGIN:  # Neither side gains.
        verdict = CANNOT_TELL
    support = effect - MARGIN if gains else MARGIN - effect
    return Judgement(verdict, effect, low, high, support, could_see)


def _interval(differences: xr.DataArray) -> tuple[float, ...]:
    return tuple(map(float, paired_mean(differences, 0.95).values()))


def combine(verdicts: Iterable[str]) -> str:
    """A claim of several parts holds only if they all do."""
    return max(verdicts, key=[HOLDS, CANNOT_TELL, UNDECIDED, FAILS].index)


def convergence_score(
    runs: xr.Dataset, limits: Sequence[int], rate: str | float
) -> xr.DataArray:
    """The share of the limits within which each scored start converges.

    `runs` are one optimizer's. `rate` is a learning rate, "all" for the mean over
    the curve, or "best" for the best on the starts that are not scored.
    """
    score = converged_within(runs, list(limits)).mean("within")
    if rate == "all":
        return scored(score).mean("learning_rate")
    if rate == "best":
        steps = runs["steps_to_converge"].clip(max=max(limits))
        keys = [scored(x, False).mean("start") for x in (steps, -score)]
        rate = float(runs["learning_rate"][np.lexsort(keys)[0]])
    return scored(score).sel(learning_rate=rate, drop=True)


def value_score(runs: xr.Dataset, limits: Iterable[float], top: float) -> xr.DataArray:
    """How far below `top`, the function's upper bound, each run is at the limits."""
    score, steps = (1 - runs["value"] / top).clip(0, 1), runs["step"].values
    # A limit in time falls between two records, which share its weight.
    weights = [np.interp(list(limits), steps, row).mean() for row in np.eye(len(steps))]
    return (score * xr.DataArray(weights, dims="step")).sum("step")


def descent_limits(runs: xr.Dataset) -> np.ndarray:
    """The steps at which the mean value has fallen by ¼, ½ and ¾; or else the last."""
    mean, steps = runs["value"].mean("start").values, runs["step"].values
    below = (steps[mean <= left * mean[0]] for left in (0.75, 0.5, 0.25))
    return np.array([each.min(initial=steps[-1]) for each in below])
