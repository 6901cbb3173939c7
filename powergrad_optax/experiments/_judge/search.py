"""The runs that one optimizer needs next, given those that it has made.

The search tries rates a decade or half a decade apart, on one seed, until the cost
rises on both sides: a valley. A round is a run near its lowest point, on a fresh seed.

A checkpoint finds its runs by their rates, so a change of any rate here leaves saved
runs unused.
"""

import math
import statistics
from collections.abc import Iterable
from typing import NamedTuple

from powergrad_optax.experiments._judge import curve

SEARCH, ROUND, FINAL = "search", "round", "final"
LOWEST, HIGHEST = 1e-14, 1e10
USUAL_TUNING_RUNS = 14
VALLEY_DEPTH = 2.5  # A clear valley's, in median absolute deviations of its runs.
# The rest is in decades. Round i has the seed i + 1, and two rounds run at a time.
_OFFSETS = 0.08, -0.08, 0.04, -0.04, 0.06, -0.06, 0.02, -0.02
ROUNDS = len(_OFFSETS)
_RETREAT = 0.2  # Later runs stay so far below the rate of a round that failed.
_CLIFF = 0.07  # A failure this close to a sound rate is a cliff, and not a slope.
_NEAR = 1.6  # Runs further from the best one would only blur the valley's shape.
LEVEL_SPAN = 5.99  # Over so many level decades, the rate does not matter.


class Run(NamedTuple):
    """Two optimizers' runs of one stage and seed share all their randomness."""

    stage: str
    seed: int
    rate: float


# In the order asked for. Lower is better, and a run that diverged costs infinity.
Costs = dict[Run, float]


class Valley(NamedTuple):
    """What the search has seen on its seed."""

    costs: dict[float, float]  # By rate, from the lowest up.
    seed: int
    best: float
    # The lowest rate above the best that did worse than the lowest rate, if any did.
    failed: float | None
    top: float  # The highest rate below that one.

    @property
    def has_cliff(self) -> bool:
        return self.failed is not None and apart(self.top, self.failed) <= _CLIFF

    @property
    def neighbours(self) -> list[float]:
        """The best rate, and the next on each side."""
        rates = list(self.costs)
        i = rates.index(self.best)
        return rates[max(i - 1, 0) : i + 2]

    @property
    def is_open(self) -> bool:
        """Whether the cost was still falling at the last rate that was tried."""
        costs = list(self.costs.values())
        return costs.count(min(costs)) == 1 and min(costs) in (costs[0], costs[-1])


def next_runs(
    costs: Costs, first_rate: float, seeds: int, max_runs: int | None
) -> list[Run]:
    """Runs that can be made side by side. There are none once the work is done."""
    if of_stage(costs, FINAL):
        return []
    runs = tuning_runs(costs, first_rate)
    if max_runs is not None:
        runs = runs[: max_runs - seeds - len(costs)]
    if runs or (valley := find_valley(costs)) is None:
        return runs
    rate = _best_rate(costs, valley)
    return [Run(FINAL, seed, rate) for seed in range(seeds)]


def tuning_runs(costs: Costs, first_rate: float) -> list[Run]:
    """What the search or the rounds still ask for."""
    if not costs:
        return [Run(SEARCH, 0, first_rate), Run(SEARCH, 0, shift(first_rate, -1))]
    lowest = min(LOWEST, shift(first_rate, -3))
    highest = max(HIGHEST, shift(first_rate, 3))
    valley = find_valley(costs)
    if valley is None:
        return _retry(of_stage(costs, SEARCH), first_rate, lowest, highest)

    beyond = [rate for rate in _widen(costs, valley) if lowest <= rate <= highest]
    if rates := beyond or _narrow(valley):
        return [Run(SEARCH, valley.seed, rate) for rate in rates]

    done = len(of_stage(costs, ROUND))
    if done == ROUNDS:
        return []
    centre = _best_rate(costs, valley)
    pair = enumerate(_OFFSETS[done : done + 2], done + 1)
    return [Run(ROUND, seed, shift(centre, offset)) for seed, offset in pair]


def find_valley(costs: Costs) -> Valley | None:
    """None if every run has diverged."""
    searched = of_stage(costs, SEARCH)
    seed = max(run.seed for run in searched)
    row = {run.rate: searched[run] for run in sorted(searched) if run.seed == seed}
    finite = [cost for cost in row.values() if cost < math.inf]
    if not finite:
        return None
    ties = [rate for rate, cost in row.items() if cost == min(finite)]
    best = ties[len(ties) // 2]
    failed = next((r for r, cost in row.items() if r > best and cost > finite[0]), None)
    top = max(rate for rate in row if failed is None or rate < failed)
    return Valley(row, seed, best, failed, top)


def noise(costs: Costs) -> float:
    """How far a round usually lies from the search's best cost; 0 before any round."""
    best = min(of_stage(costs, SEARCH).values())
    rounds = [cost for cost in of_stage(costs, ROUND).values() if cost < math.inf]
    return statistics.median_low([abs(cost - best) for cost in rounds] or [0.0])


def noise_level(costs: Iterable[float], deviations: float) -> float:
    """So many median absolute deviations above the median of the finite costs."""
    if not (finite := [x for x in costs if x < math.inf]):
        return -math.inf
    median = statistics.median(finite)
    return median + deviations * statistics.median(abs(x - median) for x in finite)


def smooth_part(costs: Costs, valley: Valley) -> Costs:
    """The tuning runs for a curve, which cannot follow a cliff or a bad seed."""
    searched = {
        Run(SEARCH, valley.seed, rate): cost
        for rate, cost in valley.costs.items()
        if rate <= valley.top or not valley.has_cliff
    }
    rounds = of_stage(costs, ROUND)
    return searched | {run: cost for run, cost in rounds.items() if cost < math.inf}


def _retry(failed: Costs, first: float, lowest: float, highest: float) -> list[Run]:
    """Every run has failed. The seed may be a bad one, so it changes with the rate.

    The rates were probably too high. But a score such as the steps to a target is also
    infinite at rates that are too low, so in the end every decade gets its turn.
    """
    decades = [*range(-3, -45, -2), *sorted(range(-45, 45), key=abs)]
    for rate in (shift(first, x) for x in decades):
        if lowest <= rate <= highest and all(apart(rate, x.rate) > 0.5 for x in failed):
            return [Run(SEARCH, max(ROUNDS, *(x.seed for x in failed)) + 1, rate)]
    return []


def _widen(costs: Costs, valley: Valley) -> list[float]:
    """The next decade beyond each end that is not clearly worse than the best rate."""
    rates, best = list(valley.costs), valley.costs[valley.best]
    limit = best + max(0.01 * abs(best), 3 * noise(costs))
    if len(rounds := of_stage(costs, ROUND)) == ROUNDS:
        # Look for ends twice as high above the noise as a verdict needs, since so few
        # runs may understate it.
        limit = max(limit, noise_level(rounds.values(), 2 * VALLEY_DEPTH))
    level = [rate for rate in rates if valley.costs[rate] <= limit]
    if apart(level[0], level[-1]) > LEVEL_SPAN:
        level = [valley.best] if valley.is_open else []
    # Where the lowest rates train nothing, a higher one may look worse by chance.
    if level[:2] == rates[:2] and valley.costs[rates[-1]] < math.inf:
        level.append(rates[-1])
    ends = (rates[0], -1), (rates[-1], 1)
    return [shift(rate, decades) for rate, decades in ends if rate in level]


def _narrow(valley: Valley) -> list[float]:
    """The half decades around the best rate, and then the way to a cliff beside it."""
    halves = [
        shift(valley.best, math.copysign(0.5, rate - valley.best))
        for rate in valley.neighbours
        if apart(valley.best, rate) > 0.9
    ]
    is_at_edge = apart(valley.best, valley.top) < 2 * _CLIFF
    if halves or valley.failed is None or valley.has_cliff or not is_at_edge:
        return halves
    return [shift(valley.top, apart(valley.top, valley.failed) / 2)]


def _best_rate(costs: Costs, valley: Valley) -> float:
    """The curve's lowest point, among those whose rounds stay clear of any failure."""
    # Beside a cliff, a run may go over it and still end with a finite cost.
    limit = valley.costs[min(valley.costs)] if valley.has_cliff else math.inf
    failed = [run for run, cost in of_stage(costs, ROUND).items() if cost >= limit]
    top = min([valley.top, *(shift(run.rate, -_RETREAT) for run in failed)])
    near = {
        run: cost
        for run, cost in smooth_part(costs, valley).items()
        if run.stage == ROUND or apart(run.rate, valley.best) < _NEAR
    }
    tried = [run.rate for run in near]
    rates = curve.grid(min(tried), min(max(tried), shift(top, -max(_OFFSETS))))
    height = curve.fit(near, rates).height
    return shift(rates[height.argmin()], 0)


def of_stage(costs: Costs, stage: str) -> Costs:
    return {run: cost for run, cost in costs.items() if run.stage == stage}


def shift(rate: float, decades: float) -> float:
    """With three digits, so that the rate which is printed is the one that ran."""
    return float(f"{rate * 10**decades:.3g}")


def apart(a: float, b: float) -> float:
    return abs(math.log10(a / b))
