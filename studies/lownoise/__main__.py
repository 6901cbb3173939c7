"""Does the power pay where gradients are exact?

short     judges h_adam and its rivals on five workloads, in 1,000 steps
long      does the same in 5,000 steps
lbfgs     gives L-BFGS as many gradients
causes    tries the two halves of the power apart: the gradient's shape, and its size
example   tunes and judges the optimizers of examples/train_flax.py, at two lengths
report    prints the tables
"""

from pathlib import Path

from examples import train_flax
from studies import lbfgs, runner
from studies.lownoise.optimizers import ADAMS, CAUSES, WITH_MUON
from studies.lownoise.workloads import WORKLOADS
from studies.runner import Study, Workload
from studies.tables import print_table

SHORT, LONG = 1000, 5000


def judge(study: Study, table: str, steps: int, optimizers: dict) -> None:
    for name, make in WORKLOADS.items():
        workload = make()._replace(steps=steps)
        study.trial(table, name, workload, optimizers=optimizers, seeds=8)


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
        study.trial("example", name, workload, optimizers=ADAMS, seeds=seeds)


def report(study: Study) -> None:
    """How many times lower than default Adam, in bold if the trial decided it."""
    for table in "short", "long", "causes":
        trials = {name: study.read(table, name) for name in WORKLOADS}
        trials["oscillator"], columns = study.read("example", table), {}
        for name, (adam, *others) in ((k, x) for k, x in trials.items() if x):
            columns[name] = cells = {}
            for row in others:
                mark = "**" * (row["verdict"] != "undecided")
                cells[row["optimizer"]] = f"{mark}{1 / row['effect']:.1f}{mark}"
            for row in study.read("lbfgs", name):
                if row["steps"] == adam["steps"]:
                    cells["L-BFGS"] = f"{adam['value'] / row['value']:.1f}"
        print_table(table, columns)


PARTS = {
    "short": lambda study: judge(study, "short", SHORT, WITH_MUON),
    "long": lambda study: judge(study, "long", LONG, WITH_MUON),
    "lbfgs": run_lbfgs,
    "causes": lambda study: judge(study, "causes", SHORT, CAUSES),
    "example": example,
    "report": report,
}

if __name__ == "__main__":
    runner.main(PARTS, Path(__file__).parent, __doc__)
