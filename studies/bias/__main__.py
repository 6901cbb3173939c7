"""How far does the power move the optimum when the noise is skewed?

classifier  fits a rare class at four batch sizes, with tuned rates
settle      trains the same until it stops moving, at one rate
mlp, cnn    train on Fashion-MNIST, with the noise as it is and without its skew
report      prints the tables

It needs the `studies` extra, and for the networks Debian's dataset-fashion-mnist or a
folder of IDX files named with --fashion-mnist.
"""

import argparse
import functools
from pathlib import Path

import numpy as np

from studies import runner
from studies.bias import classifier, mirror
from studies.networks import data, workloads
from studies.runner import Study
from studies.tables import describe, print_table


def fit_classifier(study: Study) -> None:
    examples, optimizers = classifier.load(), classifier.OPTIMIZERS
    for size in classifier.BATCH_SIZES:
        workload = classifier.to_workload(examples, size)
        study.trial("classifier", f"batch-{size}", workload, optimizers=optimizers)


def settle(study: Study) -> None:
    """The shorter runs show that the longer ones have arrived."""
    examples = classifier.load()
    for size in classifier.BATCH_SIZES:
        if study.lacks("settled", f"batch-{size}"):
            rows = []
            for steps in classifier.STEPS, classifier.LONG:
                workload = classifier.to_frequency(examples, size, steps)
                for name, factory in classifier.OPTIMIZERS.items():
                    mean = np.mean(classifier.settle(workload, factory))
                    rows.append({"optimizer": name, "steps": steps, "frequency": mean})
            study.write("settled", f"batch-{size}", rows)


def train_network(name: str, paths: argparse.Namespace, study: Study) -> None:
    plain, adamws = workloads.load(name, paths), workloads.NETWORKS[name].trials[0]
    pair = {key: adamws[key] for key in ("adamw", "adamw, H=0.5")}
    for noise, share in ("skewed", 0), ("symmetric", 0.5):
        workload = plain._replace(
            loss=mirror.mirrored(plain.loss, share),
            batch_size=plain.batch_size * (1 + mirror.OTHERS),
        )
        options = {"optimizers": pair, "learning_rate": 3e-3, "seeds": 10}
        study.trial("networks", f"{name}-{noise}", workload, **options)


def report(study: Study) -> None:
    """Each cell has the settled frequency, and the log loss at a tuned rate."""
    columns = {}
    for name in (f"batch-{size}" for size in classifier.BATCH_SIZES):
        losses = {x["optimizer"]: describe(x) for x in study.read("classifier", name)}
        columns[name] = {
            x["optimizer"]: f"{x['frequency']:.2f}, {losses.get(x['optimizer'])}"
            for x in study.read("settled", name)
            if x["steps"] == classifier.LONG
        }
    print_table("predicted ÷ true frequency", columns)
    for row in study.read("networks"):
        print(f"{row['trial']}, {row['optimizer']}: {describe(row)}")


def main(argv: list[str] | None = None) -> None:
    paths, rest = data.read_paths(argv)
    parts = {"classifier": fit_classifier, "settle": settle}
    for name in "mlp", "cnn":
        parts[name] = functools.partial(train_network, name, paths)
    runner.main(parts | {"report": report}, Path(__file__).parent, __doc__, rest)


if __name__ == "__main__":
    main()
