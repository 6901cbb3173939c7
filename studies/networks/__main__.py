"""Does the power help networks that are trained on noisy batches?

Each network is a part, and `report` prints the table. The data are Debian's
dataset-fashion-mnist and dict-devil. Elsewhere, name a folder of IDX files with
--fashion-mnist and a text file with --text. For other data, also name new --results
and --checkpoints.
"""

import functools
from pathlib import Path

from studies import runner
from studies.networks import data, workloads
from studies.tables import describe, print_table


def report(study: runner.Study) -> None:
    columns = {
        name: {row["optimizer"]: describe(row) for row in study.read(name)}
        for name in workloads.NETWORKS
    }
    print_table("validation loss", columns)


def main(argv: list[str] | None = None) -> None:
    paths, rest = data.read_paths(argv)

    def train(name: str, study: runner.Study) -> None:
        workload = workloads.load(name, paths)
        for optimizers in workloads.NETWORKS[name].trials:
            baseline = next(iter(optimizers)).partition(",")[0]
            study.trial(name, baseline, workload, optimizers=optimizers)

    parts = {name: functools.partial(train, name) for name in workloads.NETWORKS}
    runner.main(parts | {"report": report}, Path(__file__).parent, __doc__, rest)


if __name__ == "__main__":
    main()
