"""When does the power gradient help a neural network?

`train` runs what the tables lack, `costs` times a step of every arm, and `report`
redraws the tables and the plot from the saved results.
"""

import argparse
import math
import sys
import time
from pathlib import Path

from studies.networks import data, report, study
from studies.networks.models import WORKLOADS
from studies.networks.training import Trainer


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m studies.networks", None, __doc__)
    add = parser.add_argument
    add("stage", choices=["train", "costs", "report"])
    add("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    add("--minutes", type=float, default=math.inf, help="stop after this long")
    add("--images", type=Path, default=data.IMAGES, help="a folder of IDX files")
    add("--text", type=Path, default=data.TEXT, help="a text file")
    add("--out", type=Path, default=Path(__file__).parent / "results")
    add("--plot", type=Path, default=Path("docs/images/networks.png"))
    args = parser.parse_args(argv)
    deadline = time.monotonic() + 60 * args.minutes
    if args.stage == "report":
        return report.write(args.workloads, args.out, args.plot)

    kinds = {WORKLOADS[name].data for name in args.workloads}
    loaders = {"images": data.load_images, "text": data.load_text}
    try:
        splits = {kind: loaders[kind](getattr(args, kind)) for kind in sorted(kinds)}
        args.out.mkdir(parents=True, exist_ok=True)
        for kind in kinds:
            data.claim(args.out / f"{kind}.sha256", splits[kind])
    except (data.DataError, OSError) as error:
        sys.exit(str(error))
    try:
        for name in args.workloads:
            trainer = Trainer(WORKLOADS[name], splits[WORKLOADS[name].data])
            if args.stage == "train":
                study.train(name, trainer, args.out, deadline)
            else:
                study.measure_costs(name, trainer, args.out)
    except (TimeoutError, KeyboardInterrupt):
        print("Stopped. Every finished run is saved, and the same command resumes.")


if __name__ == "__main__":
    main()
