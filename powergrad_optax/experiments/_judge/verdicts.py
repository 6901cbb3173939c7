"""Compares tuned optimizers seed by seed, allowing for the error of their tuning."""

import bisect
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from powergrad_optax.experiments._judge import curve as _curve
from powergrad_optax.experiments._judge import search as _search
from powergrad_optax.experiments._judge.runs import (
    FINAL,
    ROUND,
    SEARCH,
    Costs,
    of_stage,
)

_ALPHA = 0.05
_MOST_SEEDS = 1000
_DOUBT = 1.5  # A curve may lie so many standard errors below its fit.
_FAR_APART = 3  # One optimizer lies so many times as high above the lowest run.
_LEAST_SHARED = 0.04  # So any number of seeds at one rate count as 25 at most.


class Comparison(NamedTuple):
    """An optimizer's cost less its rival's."""

    effect: float
    effect_low: float
    effect_high: float
    grid_margin: float  # The gap that rounding could explain.
    seeds_needed: float  # NaN if it is decided, or if more seeds would not decide it.
    verdict: str


class _Tuned(NamedTuple):
    costs: Costs
    judged: dict[tuple[str, int], float]  # The costs by stage and seed.
    # How much lower the cost is at the best rate than at those of the judged runs:
    likely_gain: float
    possible_gain: float


class _Sample(NamedTuple):
    """The gaps between two optimizers, on the seeds where neither diverged."""

    mean: float
    spread: float
    rounds: int
    shared: float  # The part of a gap's variance that all final seeds have in common.
    pull: float = 0.0  # From the mean to the nearest gap that the final seeds allow.

    def half_width(self, finals: int, tail: float) -> float:
        count = self.rounds + finals * _weight(finals, self.shared)
        if count < 1.5:
            return math.inf
        return -special.stdtrit(count - 1, tail) * self.spread / math.sqrt(count)


def judge(costs: Sequence[Costs], margin: float) -> list[list[Comparison]]:
    """Every optimizer against every other. No gap within `margin` decides.

    The comparisons with any one rival hold together at 95%, by Bonferroni's bound.
    """
    tuned, tail = list(map(_read, costs)), _ALPHA / 2 / max(len(costs) - 1, 1)
    tie = Comparison(0.0, 0.0, 0.0, 0.0, math.nan, "undecided")

    def compare(mine: _Tuned, theirs: _Tuned) -> Comparison:
        found = _compare(mine, theirs, tail, margin)
        if found.verdict == "undecided" and mine.judged and theirs.judged:
            return _compare_heights(mine, theirs, tail, found)
        return found

    return [[tie if a is b else compare(a, b) for b in tuned] for a in tuned]


def _read(costs: Costs) -> _Tuned:
    valley = _search.find_valley(costs)
    if valley is None:
        return _Tuned(costs, {}, 0.0, 0.0)
    # Rounds that came before the valley was found say nothing about it.
    runs = list(costs)
    found = runs.index(min(of_stage(costs, SEARCH), key=costs.__getitem__))
    judged = [run for run in runs[found:] if run.stage != SEARCH]
    rounds = [run.rate for run in judged if run.stage == ROUND]

    used = [runs[-1].rate, *rounds]
    others = _curve.grid(min(valley.costs), valley.failed or valley.top)
    curve = _curve.fit(_search.smooth_part(costs, valley), np.hstack([used, others]))
    fitted = curve.cost(curve.height)
    level = np.average(fitted[: len(used)], weights=[4] + [1] * len(rounds))
    possible = level - curve.cost(curve.height - _DOUBT * curve.error).min()
    if valley.is_open or not (rounds or valley.is_bracketed):
        possible = math.inf
    elif len(rounds) < 4:
        # Too few to show how rough the curve is, so expect the worst.
        near = [valley.costs[rate] for rate in valley.neighbours]
        possible = max(possible, max(near) - min(near))
    by_seed = {(run.stage, run.seed): costs[run] for run in judged}
    return _Tuned(costs, by_seed, level - fitted.min(), possible)


def _compare(mine: _Tuned, theirs: _Tuned, tail: float, margin: float) -> Comparison:
    if bool(mine.judged) != bool(theirs.judged):  # One diverged at every rate.
        return _by_divergence(math.inf if theirs.judged else -math.inf, margin)
    rounds, finals = (_gaps(mine, theirs, stage) for stage in (ROUND, FINAL))
    sample = _summarise(rounds[np.isfinite(rounds)], finals[np.isfinite(finals)])

    weight = _weight(len(finals), sample.shared)
    lost, won = (
        np.sum(rounds == end) + weight * np.sum(finals == end)
        for end in (math.inf, -math.inf)
    )
    if 0.5 ** max(lost, won) < tail and not min(lost, won):  # A sign test.
        return _by_divergence(math.inf if lost else -math.inf, margin)

    def interval(seeds: int) -> tuple[float, float]:
        """Whoever diverged at its final rate where the other did not cannot win."""
        half, pull = sample.half_width(seeds, tail), sample.pull
        below = math.inf if -math.inf in finals else _reach(half, mine, theirs, -pull)
        above = math.inf if math.inf in finals else _reach(half, theirs, mine, pull)
        return sample.mean - below, sample.mean + above

    def decides(seeds: int) -> bool:
        low, high = interval(seeds)
        return high < -margin or low > margin

    seeds = int(np.isfinite(finals).sum())
    if decides(seeds):
        verdict, needed = "better" if sample.mean < 0 else "worse", math.nan
    else:
        needed = bisect.bisect(range(_MOST_SEEDS + 1), False, seeds, key=decides)
        verdict, needed = "undecided", needed if needed <= _MOST_SEEDS else math.nan
    return Comparison(sample.mean, *interval(seeds), margin, needed, verdict)


def _compare_heights(
    mine: _Tuned, theirs: _Tuned, tail: float, found: Comparison
) -> Comparison:
    """Narrows `found` by the logarithms of the heights above the lowest run.

    Noise often grows with the height above a floor. A constant in the loss moves that
    floor, and the loser's noise would then hide even a wide gap.
    """
    lowest = min(*mine.costs.values(), *theirs.costs.values())
    low, high = sorted((mine, theirs), key=lambda x: _quartiles(x)[1])
    _, near, top_of_near = _quartiles(low) - lowest
    foot_of_far, far, _ = _quartiles(high) - lowest
    is_mistuned = high.likely_gain >= min(foot_of_far, far / 2)
    if is_mistuned or not _FAR_APART * top_of_near < far < math.inf:
        return found
    unit = float(max(near, far / 100))

    def read(costs: Costs) -> _Tuned:
        return _read({run: math.log1p((x - lowest) / unit) for run, x in costs.items()})

    logs = _compare(read(mine.costs), read(theirs.costs), tail, 0.0)
    least_gain = (near + unit) * np.expm1(-logs.effect_high)
    least_loss = (near + unit) * np.expm1(logs.effect_low)
    decided = found._replace(verdict=logs.verdict, seeds_needed=math.nan)
    if found.grid_margin < least_gain < -found.effect:
        return decided._replace(effect_high=-least_gain)
    if found.grid_margin < least_loss < found.effect:
        return decided._replace(effect_low=least_loss)
    return found


def _quartiles(tuned: _Tuned) -> np.ndarray:
    return np.quantile([*tuned.judged.values()], [0.25, 0.5, 0.75], method="nearest")


def _by_divergence(gap: float, margin: float) -> Comparison:
    return Comparison(gap, gap, gap, margin, math.nan, "better" if gap < 0 else "worse")


def _gaps(mine: _Tuned, theirs: _Tuned, stage: str) -> np.ndarray:
    """Infinite where one has diverged, and NaN where both have."""
    seeds = [key for key in mine.judged if key[0] == stage and key in theirs.judged]
    return np.array([mine.judged[key] - theirs.judged[key] for key in seeds])


def _summarise(rounds: np.ndarray, finals: np.ndarray) -> _Sample:
    gaps = np.hstack([rounds, finals])
    if not gaps.any():
        return _Sample(0.0, 0.0, len(rounds), 1.0)
    # A rare blow-up must not hide a steady gap, so none counts for more than this.
    limit = 3 * np.median(np.abs(gaps[gaps != 0]))
    gaps = np.clip(gaps, -limit, limit) / limit
    shared = _shared_part(*np.split(gaps, [len(rounds)]))
    weights = np.ones(len(gaps))
    weights[len(rounds) :] = _weight(len(finals), shared)
    mean = np.average(gaps, weights=weights)
    variance = weights @ (gaps - mean) ** 2 / max(weights.sum() - 1, 0.5)
    spread, pull = math.sqrt(variance), _pull(mean, gaps[len(rounds) :])
    return _Sample(mean * limit, spread * limit, len(rounds), shared, pull * limit)


def _pull(mean: float, finals: np.ndarray) -> float:
    """In a sharp valley the rounds pay for their offsets, and only finals show it."""
    if len(finals) < 2:
        return 0.0
    doubt = _DOUBT * finals.std(ddof=1) / math.sqrt(len(finals))
    return np.clip(mean, finals.mean() - doubt, finals.mean() + doubt) - mean


def _shared_part(rounds: np.ndarray, finals: np.ndarray) -> float:
    """Rounds vary by the seed and by the luck of their rate, finals by the seed alone.

    So finals that vary less than half as much as the rounds mostly repeat one luck.
    """
    if len(finals) < 2 or not np.ptp(finals):
        return 1.0
    if len(rounds) < 2 or not np.ptp(rounds):
        return _LEAST_SHARED
    return max(1 - 4 * finals.var(ddof=1) / rounds.var(ddof=1), _LEAST_SHARED)


def _weight(finals: int, shared: float) -> float:
    """What each of so many final seeds counts for, where a round counts for 1."""
    return 1 / (1 + max(finals - 1, 0) * shared)


def _reach(half_width: float, one: _Tuned, other: _Tuned, pull: float) -> float:
    """How far the interval extends in `one`'s favour.

    If the rounds paid for missing the best rate, the finals may pay as much again.
    """
    handicap = max(one.likely_gain - other.likely_gain, 2 * pull, 0)
    return handicap + math.hypot(half_width, one.possible_gain)
