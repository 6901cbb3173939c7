"""Is H worth a place among Adam's knobs?

Each low-noise workload is a part, in which Optuna tunes Adam with and without H.
`report` prints the table. It needs the `studies` extra.
"""

import functools
from pathlib import Path

import numpy as np

from studies import runner, search
from studies.knobs import arms
from studies.lownoise.workloads import WORKLOADS
from studies.runner import Study
from studies.tables import interval, print_table

REPEATS = 6
# An arm, its rival, and the runs of each search. None is each one's whole budget.
COMPARISONS = [
    ("the rate and H", "the rate", None),
    ("all but H", "the rate", None),
    ("all but H", "the rate and H", 25),
    *(("all", "all but H", budget) for budget in arms.ARMS["all"].budgets),
]


def tune(workload: str, study: Study) -> None:
    """Each search is saved as it ends, which takes a minute or two."""
    train = search.trainer(WORKLOADS[workload](), arms.build)
    for repeat in range(REPEATS):
        for name, arm in arms.ARMS.items():
            suggest = functools.partial(arms.suggest, arm)
            search.save(study, workload, name, train, suggest, arm.budgets, repeat)


def report(study: Study) -> None:
    """The mean over the workloads is taken within each repeat."""
    tables = {name: rows for name in WORKLOADS if (rows := study.read(name))}
    columns = {}
    for arm, rival, budget in COMPARISONS if tables else ():
        logs = {
            name: np.log(
                search.found(rows, rival, budget) / search.found(rows, arm, budget)
            )
            for name, rows in tables.items()
        }
        logs["their mean"] = np.mean(list(logs.values()), axis=0)
        title = f"{arm}, against {rival}, {budget or 'all'} runs"
        columns[title] = {name: interval(x) for name, x in logs.items()}
    print_table("times lower", columns)


PARTS = {name: functools.partial(tune, name) for name in WORKLOADS}
PARTS["report"] = report

if __name__ == "__main__":
    runner.main(PARTS, Path(__file__).parent, __doc__)
