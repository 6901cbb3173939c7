"""What the judge knows of an optimizer: a cost for each run."""

from typing import NamedTuple

SEARCH, ROUND, FINAL = "search", "round", "final"


class Run(NamedTuple):
    """Two optimizers' runs of one stage and seed share all their randomness."""

    stage: str
    seed: int
    rate: float


# In the order asked for. Lower is better, and a run that diverged costs infinity.
Costs = dict[Run, float]


def of_stage(costs: Costs, *stages: str) -> Costs:
    return {run: cost for run, cost in costs.items() if run.stage in stages}


def shift(rate: float, decades: float) -> float:
    """With three digits, so that the rate which is printed is the one that ran."""
    return float(f"{rate * 10**decades:.3g}")
