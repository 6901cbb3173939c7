"""A first guess at the learning rate, from runs of a few steps."""

import functools
import math
from collections.abc import Callable

from powergrad_optax.experiments._trial.options import USUAL_RATE

DECADES = range(-14, 11)


def scout(probe: Callable[[float], float], start: float, rounding: float) -> float:
    """A power of ten that owes nothing to the scale of the loss or of the optimizer.

    It climbs from the lowest rate, so it meets the rates that train before those that
    kill a network, and never tries a much wilder one.

    Args:
        probe: The cost after the first few steps at a rate.
        start: The cost before any step.
        rounding: Costs closer than this, relatively, may differ only by rounding.
    """
    if start == math.inf:
        return USUAL_RATE
    cost_at = functools.cache(lambda decade: probe(rate_at(decade)))
    # An optimizer may break on steps so small that they underflow.
    decade = next((d for d in range(DECADES[0], 1) if cost_at(d) < math.inf), None)
    if decade is None:
        return USUAL_RATE
    best, lowest, misses = None, start - rounding * abs(start), 0
    while decade in DECADES and misses < 2:
        cost = cost_at(decade)
        has_moved = start - lowest > min(100 * rounding, 0.05) * abs(start)
        if cost < lowest:
            best, lowest, misses = rate_at(decade), cost, 0
        elif cost > start + max(abs(start), start - lowest):
            return best or rate_at(max(decade - 1, DECADES[0]))
        elif cost > lowest and has_moved:
            misses += 1
        decade += 2 if cost == start else 1
    return best or USUAL_RATE


def rate_at(decade: int) -> float:
    return float(f"1e{decade}")
