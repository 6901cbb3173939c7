"""Compares tuned optimizers by a weighted paired t-test, with Bonferroni's correction.

A gap is one optimizer's cost less another's, on the same seed. The rates that a search
finds are not quite the best, so each end of the mean gap's interval is then moved out
by what a better rate could still gain.
"""

import bisect
import math
from collections.abc import Callable, Sequence
from statistics import stdev
from typing import NamedTuple

import numpy as np
from scipy import special

from powergrad_optax.experiments._judge import curve, search
from powergrad_optax.experiments._judge.search import FINAL, ROUND, SEARCH, Costs, Run

ALPHA = 0.05
CLIP = 3  # No gap counts for more than this many times the median gap.
# The final seeds all run at one rate. If it is a little off, it is off for them all.
FINALS_CORRELATION = 0.1
# If the final seeds' gaps vary by less than this share of the rounds' gaps, the seed
# hardly matters. Five final seeds then tell no more than one.
REPEATS = 1 / 3
CURVE_ERRORS = 1.5  # The true curve may lie so many standard errors below the fit.
RATE_ERROR = 0.04  # In decades. No rate is known more closely than the rounds vary it.
_MOST_SEEDS = 1000


class Tuned(NamedTuple):
    judged: dict[tuple[str, int], float]  # The costs by stage and seed.
    # How much lower the cost is at the best rate than at those of the judged runs:
    likely_gain: float
    possible_gain: float  # Infinite if the search found no clear valley.

    def widen(self, half_width: float) -> float:
        """How far an interval of this half width extends in the optimizer's favour."""
        return self.likely_gain + math.hypot(half_width, self.possible_gain)


class Comparison(NamedTuple):
    """An optimizer's cost less its rival's."""

    effect: float
    effect_low: float
    effect_high: float
    grid_margin: float  # The gap that rounding could explain.
    seeds_needed: float = math.nan  # NaN if it is decided, or if more would not help.
    verdict: str = "undecided"


def judge(tuned: Sequence[Tuned], margin: float) -> list[list[Comparison]]:
    """Every optimizer against every other. No gap within `margin` decides."""
    tail, tie = ALPHA / 2 / max(len(tuned) - 1, 1), Comparison(0.0, 0.0, 0.0, 0.0)
    return [
        [tie if a is b else _compare(a, b, tail, margin) for b in tuned] for a in tuned
    ]


def assess_tuning(values: Costs, scale: Callable[[float], float] = float) -> Tuned:
    """The runs that judge an optimizer, and how much better it could have done.

    `scale` is an increasing function, such as the logarithm, on which gaps are taken.
    """
    costs = {run: scale(x) if x < math.inf else x for run, x in values.items()}
    # Rounds that came before the valley was found say nothing about it.
    best = min(search.of_stage(costs, SEARCH), key=costs.__getitem__)
    runs = [run for run in [*costs][[*costs].index(best) :] if run.stage != SEARCH]
    judged = {(run.stage, run.seed): costs[run] for run in runs}
    valley = search.find_valley(costs)
    if valley is None or min(judged.values()) == math.inf:
        return Tuned({}, 0.0, 0.0)

    # On a plateau some rate is best by chance, and fresh seeds do not confirm it.
    row = [values[Run(SEARCH, valley.seed, rate)] for rate in valley.costs]
    noise_level = search.noise_level((values[x] for x in runs), search.VALLEY_DEPTH)
    if min(row[0], row[-1]) <= max(noise_level, min(row)):
        return Tuned(judged, 0.0, math.inf)

    others = curve.grid(min(valley.costs), valley.failed or valley.top)
    rounds = [run.rate for run in runs if run.stage == ROUND]
    rates = np.hstack([runs[-1].rate, rounds, others])
    fit = curve.fit(search.smooth_part(costs, valley), rates)
    fitted, lowest = fit.cost(), fit.cost(-CURVE_ERRORS).min()
    level = fitted[: 1 + len(rounds)].mean()

    # The smooth curve can miss the tip of a V, so the gain has a lower limit. With few
    # rounds the curve says little, and the limit is the rise to the next rate.
    least = RATE_ERROR * _sharpness(valley)
    if len(rounds) < search.ROUNDS / 2:
        least = max(valley.costs[rate] for rate in valley.neighbours) - costs[best]
    return Tuned(judged, level - fitted.min(), max(level - lowest, least))


def _sharpness(valley: search.Valley) -> float:
    """The cost's slope per decade, as it falls to the best rate that was tried.

    Say that four rates in a row cost 9, 2, 1 and 8. The valley's tip lies between the
    middle two, so the fall from 2 to 1 understates the slope. The fall from 9 to 2
    shows it, and the rise from 1 to 8 confirms it.
    """
    rates = list(valley.costs)
    best = rates.index(valley.best)

    def rise(inner: int, outer: int) -> float:
        if not 0 <= outer < len(rates):
            return 0.0
        a, b = rates[inner], rates[outer]
        return (valley.costs[b] - valley.costs[a]) / search.apart(a, b)

    hidden = min(rise(best, best + 1), rise(best - 1, best - 2))
    return max(rise(best, best - 1), hidden)


def _compare(mine: Tuned, theirs: Tuned, tail: float, margin: float) -> Comparison:
    if bool(mine.judged) != bool(theirs.judged):  # One diverged in every run.
        gap, verdict = (-math.inf, "better") if mine.judged else (math.inf, "worse")
        return Comparison(gap, gap, gap, margin, verdict=verdict)
    rounds, finals = _gaps(mine, theirs, ROUND), _gaps(mine, theirs, FINAL)
    gaps = _clip(np.hstack([rounds, finals]))
    correlation = _correlation(*np.split(gaps, [len(rounds)]))

    def weigh(seeds: int) -> np.ndarray:
        """A round counts once, and a final seed for less, by Kish's design effect."""
        design_effect = 1 + max(seeds - 1, 0) * correlation
        return np.repeat([1, 1 / design_effect], [len(rounds), seeds])

    weights = weigh(len(finals))
    mean = weights @ gaps / max(weights.sum(), 1)
    if weights.sum() < 1.5:
        return Comparison(mean, -math.inf, math.inf, margin)
    spread = math.hypot(*(gaps - mean) * np.sqrt(weights / (weights.sum() - 1)))

    def interval(seeds: int) -> tuple[float, float]:
        """Whoever diverged at its final rate where the other did not cannot win."""
        count = weigh(seeds).sum()
        half = -special.stdtrit(count - 1, tail) * spread / math.sqrt(count)
        below = math.inf if -math.inf in finals else mine.widen(half)
        above = math.inf if math.inf in finals else theirs.widen(half)
        return mean - below, mean + above

    def decides(seeds: int) -> bool:
        low, high = interval(seeds)
        return high < -margin or low > margin

    found = Comparison(mean, *interval(len(finals)), margin)
    if decides(len(finals)):
        return found._replace(verdict="better" if mean < 0 else "worse")
    needed = bisect.bisect(range(_MOST_SEEDS + 1), False, len(finals), key=decides)
    return found._replace(seeds_needed=needed) if needed <= _MOST_SEEDS else found


def _gaps(mine: Tuned, theirs: Tuned, stage: str) -> np.ndarray:
    """Infinite where one has diverged. Seeds on which both have are left out."""
    seeds = [key for key in mine.judged if key[0] == stage and key in theirs.judged]
    gaps = np.array([mine.judged[key] - theirs.judged[key] for key in seeds])
    return gaps[~np.isnan(gaps)]


def _clip(gaps: np.ndarray) -> np.ndarray:
    """So that a rare blow-up, or a divergence, does not hide a steady gap."""
    sizes = np.abs(gaps[np.isfinite(gaps) & (gaps != 0)])
    limit = CLIP * np.median(sizes) if len(sizes) else 0.0
    return np.clip(gaps, -limit, limit)


def _correlation(rounds: np.ndarray, finals: np.ndarray) -> float:
    """Where the seed hardly matters, the final seeds only repeat one run."""
    least = REPEATS * stdev(rounds) if len(rounds) > 1 else 0
    is_varied = len(finals) > 1 and stdev(finals) > least
    return FINALS_CORRELATION if is_varied else 1.0
