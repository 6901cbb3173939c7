"""When does the power of a matrix pay?

defaults  tries the neighbours of h_muon's defaults, on three of the workloads
rates     compares the optimizers with only their rates tuned
minilm    does the same for the fine-tuning of MiniLM
knobs     tunes every knob by Optuna, in repeated searches
lbfgs     gives L-BFGS as many gradients, each of all the data
longer    repeats `rates` with ten times the steps
wider     repeats it at three times the width
batches   repeats it with other batch sizes
clock     times each optimizer; pin it to one core, and run nothing beside it
time      gives the rivals as much time as h_muon took by the clock
narrow    tries bfloat16 gradients and an 8-bit momentum
rare      fits a rare class
report    prints the tables and draws the picture

--only NAME limits the parts to one workload, and may be repeated. The study needs the
`studies` extra, and Debian's dataset-fashion-mnist, dict-devil and fortunes.
"""

import functools
from collections.abc import Iterable
from pathlib import Path

from studies import lbfgs, runner, search
from studies.bias.classifier import settle
from studies.matrices import optimizers, report, workloads
from studies.matrices.optimizers import (
    ADAM,
    BUDGET,
    CONTROL,
    DEFAULT,
    HALF,
    MUON,
    NADAM,
    ONE,
    PLAIN_MUON,
    REPEATS,
    SCHEDULED,
    SOAP,
    THIRD,
)
from studies.matrices.workloads import CHOOSING, FITS, MINILM, NAMES, TRANSFORMER
from studies.networks import data
from studies.runner import Study, Workload

RIVALS = NADAM, MUON, SOAP
EXPONENTS = CONTROL, DEFAULT, HALF
BATCH_SIZES = {"helmholtz": (16, 64), "field": (16, 4096), "cnn": (8, 128)}


def compare(
    study: Study, name: str, setting: str, workload: Workload, arms: Iterable[str]
) -> None:
    """A trial for each optimizer, so that each is saved alone. They share the seeds."""
    seeds = 5 if name == TRANSFORMER else 10
    for arm in arms:
        one = {arm: optimizers.by_name(workload.steps, workload.matrices)[arm]}
        options = {"optimizers": one, "learning_rate": 0.01, "seeds": seeds}
        study.trial(name, f"{setting}, {arm}", workload, **options)


def defaults(study: Study, name: str, workload: Workload) -> None:
    arms = *EXPONENTS, *optimizers.NEIGHBOURS, SCHEDULED
    compare(study, name, "usual", workload, arms)


def rates(study: Study, name: str, workload: Workload) -> None:
    arms = ADAM, PLAIN_MUON, *RIVALS, *EXPONENTS, *[ONE] * (name in FITS)
    compare(study, name, "usual", workload, arms)


def fine_tune(study: Study) -> None:
    steps = workloads.FINE_TUNING.steps
    for arm in DEFAULT, MUON, ADAM, CONTROL, THIRD, HALF, NADAM, SOAP, PLAIN_MUON:
        if study.lacks(MINILM, label := f"usual, {arm}"):
            one = {arm: optimizers.by_name(steps, workloads.MINILM_MATRICES)[arm]}
            options = {"optimizers": one, "learning_rate": 5e-3}
            study.trial_loop(MINILM, label, workloads.minilm(), steps, **options)


def knobs(study: Study, name: str, workload: Workload) -> None:
    # On the CNN's widest layer, SOAP's refresh costs as much as 40 gradients.
    periods = [2, 10] if name in FITS else [10]
    for arm, factory in optimizers.searched(workload.matrices).items():
        train = search.trainer(workload, functools.partial(optimizers.build, factory))
        suggest = functools.partial(optimizers.suggest, arm, periods)
        for repeat in range(REPEATS):
            search.save(study, f"{name}-knobs", arm, train, suggest, [BUDGET], repeat)


def run_lbfgs(study: Study, name: str, workload: Workload) -> None:
    if study.lacks(name, label := "usual, L-BFGS"):
        study.write(name, label, lbfgs.measure(workload, [workload.steps], seeds=3))


def longer(study: Study, name: str, workload: Workload) -> None:
    workload = workload._replace(steps=10 * workload.steps)
    compare(study, name, "10 times the steps", workload, RIVALS + EXPONENTS)


def wider(study: Study, name: str, _: Workload) -> None:
    workload = getattr(workloads, name)(widening=3)
    compare(study, name, "3 times the width", workload, RIVALS + EXPONENTS)


def batches(study: Study, name: str, workload: Workload) -> None:
    for size in BATCH_SIZES[name]:
        arms = MUON, *EXPONENTS, ONE
        compare(
            study, name, f"batch of {size}", workload._replace(batch_size=size), arms
        )


def clock(study: Study, name: str, workload: Workload) -> None:
    if study.lacks("clock", name):
        factories = optimizers.by_name(workload.steps, workload.matrices)
        timed = {arm: factories[arm] for arm in (DEFAULT, *RIVALS)}
        study.write("clock", name, [search.time_runs(workload, timed)])


def equal_time(study: Study, name: str, workload: Workload) -> None:
    if not study.read("clock", name):
        clock(study, name, workload)
    [seconds] = study.read("clock", name)
    for arm in RIVALS:
        steps = round(workload.steps * seconds[DEFAULT] / seconds[arm])
        compare(study, name, "equal time", workload._replace(steps=steps), [arm])


def narrow(study: Study, name: str, workload: Workload) -> None:
    compare(study, name, "usual", workload, [HALF, *optimizers.NARROW])


def rare(study: Study) -> None:
    for label, workload in workloads.rare_classes().items():
        if study.lacks("rare", label):
            factories = optimizers.by_name(1, workload.matrices)
            rows = [
                {"optimizer": arm, "values": settle(workload, factories[arm])}
                for arm in (NADAM, MUON, *EXPONENTS)
            ]
            study.write("rare", label, rows)


def main(argv: list[str] | None = None) -> None:
    paths, rest = data.read_paths(argv)
    on, rest = runner.read_only(rest, NAMES, lambda name: workloads.load(name, paths))
    parts = {
        "defaults": on(CHOOSING, defaults),
        "rates": on(NAMES, rates),
        MINILM: fine_tune,
        "knobs": on([*FITS, "cnn"], knobs),
        "lbfgs": on(FITS, run_lbfgs),
        "longer": on(["helmholtz", "field"], longer),
        "wider": on(["helmholtz", "field"], wider),
        "batches": on(BATCH_SIZES, batches),
        "clock": on(NAMES, clock),
        "time": on(NAMES, equal_time),
        "narrow": on([*CHOOSING, "cnn"], narrow),
        "rare": rare,
        "report": report.write,
    }
    runner.main(parts, Path(__file__).parent, __doc__, rest)


if __name__ == "__main__":
    main()
