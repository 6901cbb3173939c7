"""Is H worth a place among Adam's knobs?

Each low-noise workload is a part, in which Optuna tunes Adam with and without H.
`report` prints the table and draws the picture. It needs the `studies` extra.
"""

import functools
from pathlib import Path

from studies import runner, search
from studies.knobs import arms, report
from studies.lownoise.workloads import WORKLOADS
from studies.runner import Study

REPEATS = 6


def tune(workload: str, study: Study) -> None:
    """Each search is saved as it ends, which takes a minute or two."""
    train = search.trainer(WORKLOADS[workload](), arms.build)
    for repeat in range(REPEATS):
        for name, arm in arms.ARMS.items():
            suggest = functools.partial(arms.suggest, arm)
            search.save(study, workload, name, train, suggest, arm.budgets, repeat)


PARTS = {name: functools.partial(tune, name) for name in WORKLOADS}
PARTS["report"] = report.write

if __name__ == "__main__":
    runner.main(PARTS, Path(__file__).parent, __doc__)
