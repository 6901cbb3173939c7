"""Does the power pay where gradients are exact?

short     judges h_adam and its rivals on five workloads, in 1,000 steps
long      does the same in 5,000 steps
lbfgs     gives L-BFGS as many gradients
causes    tries the two halves of the power apart: the gradient's shape, and its size
example   tunes and judges the optimizers of examples/train_flax.py, at two lengths
report    prints the tables and draws the picture
"""

from pathlib import Path

from examples import train_flax
from studies import lbfgs, runner
from studies.lownoise import report
from studies.lownoise.optimizers import (
    ADAM,
    CAUSES,
    MUON,
    NORMALISED,
    PLAIN,
    RECIPE,
    SHORT_MEMORY,
    named,
)
from studies.lownoise.workloads import WORKLOADS
from studies.runner import Study, Workload

SHORT, LONG = 1000, 5000
RIVALS = PLAIN, SHORT_MEMORY, NORMALISED


def judge(study: Study, table: str, steps: int, *others: str) -> None:
    for name, make in WORKLOADS.items():
        workload = make()._replace(steps=steps)
        study.trial(table, name, workload, optimizers=named(ADAM, *others), seeds=8)


def run_lbfgs(study: Study) -> None:
    for name, make in WORKLOADS.items():
        if study.lacks("lbfgs", name):
            study.write("lbfgs", name, lbfgs.measure(make(), [SHORT, LONG], seeds=3))


def example(study: Study) -> None:
    for name, times, seeds in ("short", 1, 20), ("long", 5, 8):
        workload = Workload(
            lambda model, batch, key: train_flax.loss(model),
            train_flax.Network,
            times * train_flax.STEPS,
            data=None,
            evaluate=train_flax.error,
        )
        optimizers = named(ADAM, RECIPE, *RIVALS)
        study.trial("example", name, workload, optimizers=optimizers, seeds=seeds)


PARTS = {
    "short": lambda study: judge(study, "short", SHORT, RECIPE, *RIVALS, MUON),
    "long": lambda study: judge(study, "long", LONG, RECIPE, *RIVALS, MUON),
    "lbfgs": run_lbfgs,
    "causes": lambda study: judge(study, "causes", SHORT, *CAUSES),
    "example": example,
    "report": report.write,
}

if __name__ == "__main__":
    runner.main(PARTS, Path(__file__).parent, __doc__)
