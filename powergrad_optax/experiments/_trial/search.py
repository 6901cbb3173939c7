"""The search for one optimizer's learning rate. It asks for runs, and makes none.

Rates lie on a lattice, and are named by their whole-numbered place on it.
"""

import functools
import math
from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple

import numpy as np

DECADE = 128
LOWEST, HIGHEST = -14 * DECADE, 10 * DECADE
SCAN = DECADE // 8  # The spacing around the best rate, where nothing is random.
_ATTEMPTS = 3

# The value at (place, tuning seed). It is infinite if the run diverged.
Table = dict[tuple[int, int], float]


class Request(NamedTuple):
    """A whole run at a place, or without one, `scout`."""

    place: int | None
    seed: int


class Guess(NamedTuple):
    place: int
    start: float  # The value before any step.


class Tuning(NamedTuple):
    table: Table
    best: int | None  # None if every rate diverged.
    seeds: tuple[int, ...]  # Those on which `best` was chosen.
    start: float


def rate_at(place: int) -> float:
    """With three digits, so that the rate which is printed is the one that ran."""
    return float(f"{10 ** (place / DECADE):.3g}")


def scout(probe: Callable[[int], float], start: float, rounding: float) -> Guess:
    """A first guess that owes nothing to the scale of the loss or of the optimizer.

    It climbs from the lowest rate, so it meets the rates that train before those that
    kill a network, and never tries a much wilder one.

    Args:
        probe: The value after the first few steps at a place.
        start: The value before any step.
        rounding: The relative error of a value.
    """
    probe = functools.cache(probe)
    if start == math.inf:
        return Guess(-3 * DECADE, start)
    # An optimizer may break on steps so small that they underflow.
    first = next((p for p in range(LOWEST, 1, DECADE) if probe(p) < math.inf), None)
    if first is None:
        return Guess(LOWEST, start)
    place, best, misses, lowest = first, None, 0, start - rounding * abs(start)
    while place <= HIGHEST and misses < 2:
        value = probe(place)
        if value < lowest:
            best, lowest, misses = place, value, 0
        elif value > start + max(abs(start), start - lowest):
            return Guess(max(place - DECADE, LOWEST) if best is None else best, start)
        elif value > lowest and _has_moved(lowest, start, rounding):
            misses += 1
        place += 2 * DECADE if value == start else DECADE
    return Guess(-3 * DECADE if best is None else best, start)


def search(rounding: float) -> Generator[list[Request], Any, Tuning]:
    """Yields the runs that it needs next, and is sent their values, or the `Guess`."""
    table: Table = {}

    def need(places: Iterable[int], *seeds: int) -> Generator[list, Any, None]:
        inside = [place for place in places if LOWEST <= place <= HIGHEST]
        runs = [(p, s) for p in inside for s in seeds if (p, s) not in table]
        if runs:
            table.update(zip(runs, (yield list(map(Request._make, runs))), strict=True))

    def settle(best: int, spacing: int, *seeds: int) -> Generator[list, Any, int]:
        """Moves on until the best place has both its neighbours."""
        seen = set()
        while best not in seen:
            seen.add(best)
            yield from need([best - spacing, best, best + spacing], *seeds)
            best = _best_place(table, seeds)
        return best

    # Decades, on one seed. Another takes over if that one diverges at any rate.
    start = math.nan
    for seed in range(_ATTEMPTS):
        [(guess, start)] = yield [Request(None, seed)]
        places = [guess - DECADE, guess, guess + DECADE]
        while places:
            yield from need(places, seed)
            places = _beyond(table, seed, start, rounding)
        if min(table.values()) < math.inf:
            break
    else:
        return Tuning(table, None, (), start)

    best = _best_place(table, [seed])
    for spacing in DECADE // 2, DECADE // 4:
        yield from need([best - spacing, best + spacing], seed)
        best = _best_place(table, [seed])

    seeds, spacing = (seed, seed + 1), DECADE // 4
    yield from need([best], *seeds)
    if table[best, seed] == table[best, seed + 1]:
        # Nothing is random, so no fresh seed will undo a lucky rate. The runs that a
        # second seed would take go to finding out how rough the curve is.
        seeds, spacing = (seed,), SCAN
        yield from need(range(best - 3 * spacing, best + 4 * spacing, spacing), seed)
        best = _best_place(table, seeds)
    for place in range(best, max(best - DECADE, LOWEST) - 1, -spacing):
        yield from need([place], *seeds)
        if table[place, seeds[-1]] < math.inf:  # Its edge of stability may be lower.
            break
    best = yield from settle(best, spacing, *seeds)
    finest = 1 if len(seeds) == 1 else DECADE // 16
    while spacing > finest and _is_steep(table, best, spacing, seeds, rounding):
        spacing //= 2
        best = yield from settle(best, spacing, *seeds)
    return Tuning(table, best, seeds, start)


def is_at_bound(tuning: Tuning) -> bool:
    return tuning.best in (LOWEST, HIGHEST)


def has_trained(tuning: Tuning, rounding: float) -> bool:
    """Whether the best rate left the value lower than it began."""
    if tuning.best is None:
        return False
    value = tuning.table[tuning.best, tuning.seeds[0]]
    return not value >= tuning.start - rounding * abs(tuning.start)


def _has_moved(value: float, start: float, rounding: float) -> bool:
    return not start - value <= min(100 * rounding, 0.05) * abs(start)


def _best_place(table: Table, seeds: Iterable[int]) -> int:
    """Of the places run on all these seeds: fewest diverged, then the lowest mean."""
    places = sorted({p for p, _ in table if all((p, s) in table for s in seeds)})
    values = np.array([[table[p, s] for s in seeds] for p in places])
    finite = np.isfinite(values)
    if (values > 0).all():
        values = np.log(values)
    scores = list(zip((~finite).sum(1), values.sum(1, where=finite), strict=True))
    tied = [p for p, score in zip(places, scores, strict=True) if score == min(scores)]
    return tied[(len(tied) - 1) // 2]


def _beyond(table: Table, seed: int, start: float, rounding: float) -> list[int]:
    """The decades to add, where the value at an edge is as good as the best."""
    places = sorted(p for p, s in table if s == seed)
    values = [table[p, seed] for p in places]
    best = min(values)
    down, up = best == math.inf, False
    if best < math.inf:
        tolerance = max(rounding * abs(best), 0.01 * min(abs(best), start - best))
        level = [value <= best + tolerance for value in values]
        # Four level decades show that the rate does not matter, if it trains at all.
        narrow, stuck = sum(level) < 4, not _has_moved(best, start, rounding)
        down = level[0] and (narrow or values[0] < min(values[1:]))
        up = level[-1] and (narrow or stuck or values[-1] < min(values[:-1]))
    edges = (places[0] - DECADE, down), (places[-1] + DECADE, up)
    return [place for place, wanted in edges if wanted and LOWEST <= place <= HIGHEST]


def _is_steep(
    table: Table, best: int, spacing: int, seeds: tuple[int, ...], rounding: float
) -> bool:
    """Whether a finer grid could gain more than the seeds' noise would hide."""
    places = best, best - spacing, best + spacing
    values = np.array([[table.get((p, s), math.nan) for s in seeds] for p in places])
    if np.isnan(values).any() or np.isinf(values[0]).any():
        return False
    rises = values[1:] - values[0]
    size = np.abs(values[0])
    if len(seeds) == 1:
        return bool(rises.max() > 100 * rounding * size[0])
    if (values > 0).all():
        rises, size = np.log(values[1:]) - np.log(values[0]), np.ones(1)
    gentle = rises[np.argmin(rises.sum(1))]
    if np.isinf(gentle).any():
        return True
    floor = 0.05 if (values > 0).all() else rounding * size.max()
    return bool(gentle.mean() > max(floor, 2 * np.ptp(gentle)))
