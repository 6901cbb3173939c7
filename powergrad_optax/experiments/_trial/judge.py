"""Compares tuned optimizers seed by seed, allowing for the luck of their grids."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from powergrad_optax.experiments._trial import search as _search
from powergrad_optax.experiments._trial.search import Tuning

_ALPHA = 0.05
_MOST_SEEDS = 1000


class Comparison(NamedTuple):
    """An optimizer against a rival. Below 0, or a ratio below 1, is in its favour."""

    effect: float
    effect_low: float
    effect_high: float
    grid_margin: float  # The gap that the choice of rates could explain.
    seeds_needed: float  # NaN if it is decided, or if more seeds would not decide it.
    verdict: str


class _Luck(NamedTuple):
    shortfall: float  # How much lower its value might be at a rate that was not tried.
    fluke: float  # How much of its value might be owed to the very rate chosen.


def uses_ratios(values: np.ndarray) -> bool:
    return bool((values > 0).all())


def rank(values: np.ndarray) -> np.ndarray:
    """The optimizers from best to worst: by diverged runs, and then by their mean."""
    scores, finite = (
        np.log(values) if uses_ratios(values) else values,
        np.isfinite(values),
    )
    return np.lexsort((scores.sum(1, where=finite), (~finite).sum(1)))


def judge(
    values: np.ndarray, tunings: Sequence[Tuning], rounding: float
) -> list[list[Comparison]]:
    """Every optimizer against every other, from `values[optimizer, seed]`.

    The comparisons with any one rival together hold at 95%, by Bonferroni's bound.
    """
    ratios, count = uses_ratios(values), len(values)
    lucks = [
        _find_luck(tuning, row, ratios, rounding)
        for tuning, row in zip(tunings, values, strict=True)
    ]
    scores, tail = np.log(values) if ratios else values, _ALPHA / 2 / max(count - 1, 1)

    def pair(i: int, j: int) -> Comparison:
        if i == j:
            found = Comparison(0.0, 0.0, 0.0, 0.0, math.nan, "undecided")
        else:
            found = _compare(scores[i], scores[j], lucks[i], lucks[j], tail)
        if (tunings[i].best is None) != (tunings[j].best is None) and found.effect:
            verdict = "better" if found.effect < 0 else "worse"
            found = found._replace(verdict=verdict, seeds_needed=math.nan)
        with np.errstate(over="ignore"):
            return found._make([*np.exp(found[:4]), *found[4:]]) if ratios else found

    return [[pair(i, j) for j in range(count)] for i in range(count)]


def _compare(
    mine: np.ndarray, theirs: np.ndarray, my: _Luck, their: _Luck, tail: float
) -> Comparison:
    """A paired t interval, in which a diverged run ties with the worst finite one."""
    both = np.stack([mine, theirs])
    diverged, count = np.isinf(both), len(mine)
    lost, won = (diverged & ~diverged[::-1]).sum(1)
    if diverged.all():
        return Comparison(0.0, -math.inf, math.inf, 0.0, math.nan, "undecided")
    gaps = np.subtract(*np.where(diverged, both[~diverged].max(), both))
    size = np.abs(gaps).max() or 1.0  # Squares of float64 values may overflow.
    gap, spread = gaps.mean(), (gaps / size).std(ddof=1) * size
    counts = np.arange(count, max(count, _MOST_SEEDS) + 1)
    halves = -special.stdtrit(counts - 1, tail) * spread / np.sqrt(counts)

    winner, loser = (my, their) if gap < 0 else (their, my)
    # Two seeds chose the rates, and can misjudge them by a part of the seeds' spread.
    margin = max(winner.fluke + loser.shortfall, spread / 2)
    # An optimizer that diverged where the other did not cannot win on the rest.
    enough = (abs(gap) > np.hypot(halves, margin)) & (not (lost if gap < 0 else won))
    direction = np.sign(gap) if enough[0] else 0
    if lost != won and (
        max(lost, won) == count or special.bdtr(min(lost, won), lost + won, 0.5) < tail
    ):
        direction = np.sign(lost - won) if not (lost and won > lost) else 0
    return Comparison(
        effect=gap if lost == won else math.copysign(math.inf, lost - won),
        effect_low=-math.inf if won else gap - halves[0],
        effect_high=math.inf if lost else gap + halves[0],
        grid_margin=margin,
        seeds_needed=counts[enough][0] if enough.any() and not direction else math.nan,
        verdict={-1: "better", 0: "undecided", 1: "worse"}[int(direction)],
    )


def _find_luck(
    tuning: Tuning, confirmed: np.ndarray, ratios: bool, rounding: float
) -> _Luck:
    """In logarithms if `ratios`, and otherwise in the units of the value."""
    if tuning.best is None:
        return _Luck(0.0, 0.0)
    places = np.array(sorted({p for p, s in tuning.table if s in tuning.seeds}))
    values = np.array(
        [[tuning.table.get((p, s), math.nan) for s in tuning.seeds] for p in places]
    )
    best = int(np.searchsorted(places, tuning.best))
    values = values[:, np.isfinite(values[best])]
    level = float(np.abs(values[best]).mean())
    if ratios:  # Tuning may have hit an exact 0 that no fresh seed did.
        values = np.maximum(
            values, min(confirmed.min(), values[values > 0].min(initial=1))
        )
    ceiling = tuning.start if _search.has_trained(tuning, rounding) else math.inf
    if (values <= 0).any():
        luck = _Luck(
            *np.maximum(_read_curve(places, values, best, ceiling), rounding * level)
        )
    else:
        luck = _Luck(
            *np.maximum(
                _read_curve(
                    places, np.log(values), best, math.log(max(ceiling, 1e-300))
                ),
                rounding,
            )
        )
        if not ratios:
            fluke = math.expm1(min(luck.fluke, 700))
            luck = _Luck(-level * math.expm1(-luck.shortfall), level * fluke)
    if _search.is_at_bound(tuning) and _search.has_trained(tuning, rounding):
        return luck._replace(shortfall=math.inf)
    return luck


def _read_curve(
    places: np.ndarray, values: np.ndarray, best: int, ceiling: float
) -> _Luck:
    """Reads the luck from `values[place, seed]`, which is NaN where nothing was run.

    If the curve has one valley, then on the same grid, however shifted, the best rate
    does at least as well as the better neighbour of the best rate here. That rise is
    the fluke. The floor of a V lies at most half the other neighbour's rise lower;
    beside a cliff, the next rate on the gentle side stands in for that neighbour. If
    the curve has more valleys below the `ceiling`, luck can do as much as a ridge
    between them, or as the step to the next best one.
    """
    rises = np.abs(np.nanmean(values - values[best], axis=1))
    nearby = np.delete(rises, best)[max(best - 2, 0) : best + 2]
    nearby = np.sort(nearby[np.isfinite(nearby)])
    beside = min(rises[i] for i in (best - 1, best + 1) if 0 <= i < len(rises))
    near = beside if beside < math.inf else nearby.min(initial=math.inf)

    offsets = places - places[best]
    close = (abs(offsets) <= _search.DECADE // 2) & (values < ceiling).all(1)
    sides = (
        np.flatnonzero(close & (offsets > 0)),
        np.flatnonzero(close & (offsets < 0))[::-1],
    )
    drops = [
        (drop, rises[outer])
        for side in sides
        for inner, outer in itertools.combinations(side, 2)
        if (drop := (values[inner] - values[outer]).min()) > 0
    ]
    fluke = max(near, max(drops)[0], min(rise for _, rise in drops)) if drops else near
    return _Luck(max(fluke, nearby[:2].max(initial=0) / 2), fluke)
