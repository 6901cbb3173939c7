"""How far does the power move the optimum when the noise is skewed?

classifier  fits a rare class at four batch sizes, with tuned rates
settle      trains the same until it stops moving, at one rate
mlp, cnn    train on Fashion-MNIST, with the noise as it is and without its skew
report      prints the tables and draws the picture

It needs the `studies` extra, and for the networks Debian's dataset-fashion-mnist or a
folder of IDX files named with --fashion-mnist.
"""

import argparse
import functools
import sys
from pathlib import Path

from studies import runner
from studies.bias import classifier, mirror, report
from studies.files import DataError
from studies.networks import data, workloads
from studies.runner import Study


def fit_classifier(study: Study) -> None:
    arguments = classifier.arguments(classifier.load())
    for size in classifier.BATCH_SIZES:
        study.trial("classifier", f"batch-{size}", batch_size=size, **arguments)


def settle(study: Study) -> None:
    """The shorter runs show that the longer ones have arrived."""
    examples = classifier.load()
    for size in classifier.BATCH_SIZES:
        if study.again or not study.read("settled", f"batch-{size}"):
            rows = [
                {"optimizer": name, "batch_size": size, "steps": steps}
                | classifier.settle(factory, examples, size, steps)
                for name, factory in classifier.OPTIMIZERS.items()
                for steps in (classifier.STEPS, classifier.LONG)
            ]
            study.write("settled", f"batch-{size}", rows)


def train_network(name: str, folder: Path, study: Study) -> None:
    workload = workloads.WORKLOADS[name]
    try:
        arguments = workloads.arguments(workload, data.load_images(folder))
    except DataError as error:
        sys.exit(str(error))
    pair = {key: workload.trials[0][key] for key in ("adamw", "adamw, H=0.5")}
    arguments["batch_size"] *= 1 + mirror.OTHERS
    loss = arguments.pop("loss")
    for noise, share in ("skewed", 0), ("symmetric", 0.5):
        study.trial(
            "networks",
            f"{name}-{noise}",
            mirror.mirrored(loss, share),
            optimizers=pair,
            learning_rate=3e-3,
            seeds=10,
            **arguments,
        )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--fashion-mnist", type=Path, default=data.IMAGES)
    paths, rest = parser.parse_known_args(argv)
    parts = {"classifier": fit_classifier, "settle": settle}
    for name in "mlp", "cnn":
        parts[name] = functools.partial(train_network, name, paths.fashion_mnist)
    runner.main(parts | {"report": report.write}, Path(__file__).parent, __doc__, rest)


if __name__ == "__main__":
    main()
