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
