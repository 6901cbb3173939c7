"""How each arm is tuned, confirmed and scored.

Everything here asks a function for the metrics of a run. The study passes one that
trains when the table has no answer, and the report one that only looks it up.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from studies.networks.tables import Metrics, Run

COARSE_RATES = 9
FRESH_SEEDS = range(2, 7)
SHORTER = 1.3
# A rate works if its loss is at most this many times the tuned baseline's.
TOLERANCE = 1.1

Lookup = Callable[[Run], Metrics]


class Tuned(NamedTuple):
    best: Run
    loss: float  # At the best rate, over the two tuning seeds.
    curve: dict[float, float]  # The first seed's validation loss at each log rate.


def tune(get: Lookup, guess: Run) -> Tuned:
    """Gives every arm eleven rates on one seed, and its best three on a second."""

    def loss(log_rate: float, seed: int = 0) -> float:
        return get(guess._replace(log_rate=log_rate, seed=seed))["validation_loss"]

    # The grid of half decades grows on the side where its best has fewer neighbours.
    grid = [guess.log_rate]
    while len(grid) < COARSE_RATES:
        below = grid.index(min(grid, key=loss))
        grow_up = below > len(grid) - 1 - below
        grid = [*grid, grid[-1] + 0.5] if grow_up else [grid[0] - 0.5, *grid]
    centre = min(grid, key=loss)
    grid = sorted([*grid, centre - 0.25, centre + 0.25])
    means = {r: (loss(r) + loss(r, 1)) / 2 for r in sorted(grid, key=loss)[:3]}
    best = min(means, key=means.__getitem__)
    if not grid[0] < best < grid[-1]:
        raise ValueError(f"The best rate lies at the edge of the grid from {guess}.")
    return Tuned(guess._replace(log_rate=best), means[best], {r: loss(r) for r in grid})


def confirm(get: Lookup, run: Run, metric: str = "validation_loss") -> np.ndarray:
    """The metric on each of the seeds that tuning has not seen."""
    return np.array([get(run._replace(seed=seed))[metric] for seed in FRESH_SEEDS])


def steps_to_reach(get: Lookup, run: Run, target: float) -> float:
    """The length of run whose mean loss is `target`, or infinity if `run` falls short.

    The rate decays to zero, so a shorter run is trained anew with its own decay.
    """
    steps, loss = run.steps, confirm(get, run).mean()
    if loss >= target:
        return steps if loss == target else math.inf
    while (fewer := int(steps / SHORTER)) > 0:
        worse = confirm(get, run._replace(steps=fewer)).mean()
        if worse > target:
            return steps * (fewer / steps) ** ((target - loss) / (worse - loss))
        steps, loss = fewer, worse
    return steps


def working_decades(curve: dict[float, float], limit: float) -> tuple[float, bool]:
    """The width of the log rates with a loss under `limit`; and whether the grid ends
    before they do. The logarithm of the loss is interpolated between rates.
    """
    rates, losses = list(curve), np.minimum(list(curve.values()), 1e30)
    fine = np.linspace(rates[0], rates[-1], 4001)
    works = np.interp(fine, rates, np.log(losses)) <= math.log(limit)
    return works.mean() * (rates[-1] - rates[0]), bool(works[0] or works[-1])
