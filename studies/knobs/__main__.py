"""Is H worth a place among Adam's knobs?

Each low-noise workload is a part, in which Optuna tunes Adam with and without H.
`report` prints the table and draws the picture. It needs the `studies` extra.
"""

import functools
from pathlib import Path

from studies import runner
from studies.knobs import report, search
from studies.lownoise.workloads import WORKLOADS
from studies.runner import Study

REPEATS = 6


def tune(workload: str, study: Study) -> None:
    """Each search is saved as it ends, which takes a minute or two."""
    train = search.trainer(WORKLOADS[workload]())
    for repeat in range(REPEATS):
        for name, arm in search.ARMS.items():
            label = f"{name}, repeat {repeat}"
            if study.again or not study.read(workload, label):
                rows = search.search(train, arm, repeat)
                known = {"arm": name, "repeat": repeat}
                study.write(workload, label, [known | row for row in rows])
                print(f"{workload}, {label}: {rows[-1]['value']:.3g}", flush=True)


PARTS = {name: functools.partial(tune, name) for name in WORKLOADS}
PARTS["report"] = report.write

if __name__ == "__main__":
    runner.main(PARTS, Path(__file__).parent, __doc__)
