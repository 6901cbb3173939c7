"""Compares tuned optimizers seed by seed, allowing for the luck of their grids."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from powergrad_optax.experiments._trial import search as _search
from powergrad_optax.experiments._trial.search import Tuning

_ALPHA = 0.05
_MOST_SEEDS = 1000
# Below this fraction of its start, a value may swing tenfold either way by luck.
_SOLVED, _SOLVED_SWING = 1e-10, math.log(100)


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
    is_at_edge: bool = False  # Whether the next higher rate diverged.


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
    halves = spread * _half_widths(count, tail)

    winner, loser = (my, their) if gap < 0 else (their, my)
    # Two seeds chose the rates, and can misjudge them by a part of the seeds' spread.
    margin = max(winner.fluke + loser.shortfall, spread / 2)
    # An optimizer that diverged where the other did not cannot win on the rest.
    enough = (abs(gap) > np.hypot(halves, margin)) & (not (lost if gap < 0 else won))
    direction = np.sign(gap) if enough[0] else 0
    # Divergence alone decides by a sign test, unless a rate a step lower might cure it.
    is_clear = (
        max(lost, won) == count or special.bdtr(min(lost, won), lost + won, 0.5) < tail
    )
    if is_clear and not (lost and won) and not (my if lost else their).is_at_edge:
        direction = np.sign(lost - won)
    return Comparison(
        effect=gap if lost == won else math.copysign(math.inf, lost - won),
        effect_low=-math.inf if won else gap - halves[0],
        effect_high=math.inf if lost else gap + halves[0],
        grid_margin=margin,
        seeds_needed=count + enough.argmax()
        if enough.any() and not direction
        else math.nan,
        verdict={-1: "better", 0: "undecided", 1: "worse"}[int(direction)],
    )


@functools.cache
def _half_widths(seeds: int, tail: float) -> np.ndarray:
    """In standard deviations, for this number of seeds and each larger one."""
    counts = np.arange(seeds, max(seeds, _MOST_SEEDS) + 1)
    return -special.stdtrit(counts - 1, tail) / np.sqrt(counts)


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
    values = values[:, np.isfinite(values[places == tuning.best][0])]
    was_run = ~np.isnan(values).all(1)
    offsets, values = places[was_run] - tuning.best, values[was_run]
    has_trained = _search.has_trained(tuning, rounding)
    level = float(np.abs(values[offsets == 0]).mean())
    if ratios:  # Tuning may have hit an exact 0 that no fresh seed did.
        least = min(confirmed.min(), values[values > 0].min(initial=1))
        values = np.maximum(values, least)
    # Among runs that blew up, the ups and downs mean nothing.
    is_sound = ~(values >= (tuning.start if has_trained else math.inf)).any(1)

    if (values <= 0).any():
        shortfall, fluke = _read_curve(offsets, values, is_sound, rounding * level)
    else:
        shortfall, fluke = _read_curve(offsets, np.log(values), is_sound, rounding)
        if level < _SOLVED * tuning.start < math.inf:
            shortfall = max(shortfall, _SOLVED_SWING)
        if not ratios:
            shortfall = -level * math.expm1(-shortfall)
            fluke = level * math.expm1(min(fluke, 700))
    if _search.is_at_bound(tuning) and has_trained:
        shortfall = math.inf
    return _Luck(shortfall, fluke, bool(np.isinf(values[offsets > 0][:1]).any()))


def _read_curve(
    offsets: np.ndarray, values: np.ndarray, is_sound: Any, floor: float
) -> tuple[float, float]:
    """The shortfall and the fluke, from `values[rate, seed]`, NaN where none was run.

    If the curve has one valley, then on the same grid, however shifted, the best rate
    does at least as well as the better neighbour of the best rate here. That rise is
    the fluke. The floor of a V lies at most half the other neighbour's rise lower;
    beside a cliff, the next rate on the gentle side stands in for that neighbour. If
    the curve has more valleys, luck can do as much as a ridge between them, or as the
    step to the next best one.
    """
    rises = np.abs(np.nanmean(values - values[offsets == 0], axis=1))
    sides = np.flatnonzero(offsets > 0), np.flatnonzero(offsets < 0)[::-1]

    def lowest_rises(count: int, distance: int) -> list[float]:
        """Among so many rates on each side, from that distance on."""
        found = (rises[side[abs(offsets[side]) >= distance][:count]] for side in sides)
        return sorted(x for x in itertools.chain(*found) if x < math.inf) or [math.inf]

    def drop(inner: int, outer: int) -> float:
        """What both seeds show, or else what one shows beyond their disagreement."""
        found = values[inner] - values[outer]
        return np.nanmin(found, initial=math.inf) - noise * np.isnan(found).any()

    both = values[np.isfinite(values).all(1)]
    noise = np.median(abs(np.diff(both[:, 0] - both[:, -1]))) if len(both) > 1 else 0.0
    is_close = is_sound & (abs(offsets) <= _search.DECADE)
    drops = [
        (fall, rises[outer])
        for side in sides
        for inner, outer in itertools.combinations(side[is_close[side]], 2)
        if 0 < (fall := drop(inner, outer)) < math.inf
    ]
    rough = max(max(drops)[0], min(rise for _, rise in drops)) if drops else 0.0
    near = max(lowest_rises(1, 1)[0], rough, floor)
    # A valley that could slip through the scan of a problem without noise is luck.
    narrow = lowest_rises(1, _search.SCAN // 2)[0] if values.shape[1] == 1 else 0.0
    return max(near, max(lowest_rises(2, 1)[:2]) / 2), max(near, narrow)
