"""Does the power help networks that are trained on noisy batches?

Each network is a part, and `report` prints the tables and draws the pictures. The data
are Debian's dataset-fashion-mnist and dict-devil. Elsewhere, name a folder of IDX files
with --fashion-mnist and a text file with --text. For other data, also name new
--results and --checkpoints.
"""

import argparse
import functools
import sys
from pathlib import Path

from studies import runner
from studies.files import DataError
from studies.networks import data, report, workloads


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--fashion-mnist", type=Path, default=data.IMAGES)
    parser.add_argument("--text", type=Path, default=data.TEXT)
    paths, rest = parser.parse_known_args(argv)

    def train(name: str, study: runner.Study) -> None:
        workload = workloads.WORKLOADS[name]
        try:
            if workload.data == "images":
                splits = data.load_images(paths.fashion_mnist)
            else:
                splits = data.load_text(paths.text)
        except DataError as error:
            sys.exit(str(error))
        arguments = workloads.arguments(workload, splits)
        for optimizers in workload.trials:
            baseline = next(iter(optimizers)).partition(",")[0]
            study.trial(name, baseline, optimizers=optimizers, **arguments)

    parts = {name: functools.partial(train, name) for name in workloads.WORKLOADS}
    runner.main(parts | {"report": report.write}, Path(__file__).parent, __doc__, rest)


if __name__ == "__main__":
    main()
