"""Does h_soap beat SOAP on differential equations?

references  measures the error of each reference solution
defaults    tries the neighbours of h_soap's defaults, on two of the equations
rates       compares the optimizers with only their rates tuned
switch      runs h_soap at SOAP's tuned rate
habits      adds jaxpi2's clipping, averaging and settings to h_soap
normalised  adds SOAP and h_soap on a gradient that is scaled to a norm of 1
mistuned    runs SOAP and h_soap at a third of their tuned rate, and at three times it
floors      shows that each error can still fall, in one run of ten times the steps
clock       times each optimizer; pin it to one core, and run nothing beside it
time        gives each as many steps as fit into h_soap's time, at its tuned rate
lbfgs       follows NAdamW with L-BFGS in float64, on 4,096 fixed points
knobs       tunes every knob by Optuna, in repeated searches
longer      repeats `rates` for SOAP, h_soap and h_muon, with ten times the steps
wider       repeats it at three times the width
accuracy    trains h_soap and SOAP on Burgers for half an hour each, on all cores
report      prints the tables

--only NAME limits the parts to one workload, and may be repeated. Each workload has
its own tables, so two processes can take different ones. `switch`, `mistuned` and the
parts after that start from the rates that `rates` found. The study needs the
`studies` extra, and Debian's dataset-fashion-mnist and dict-devil.
"""

import functools
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from powergrad_optax.experiments._trial.optimizers import default_schedule
from studies import lbfgs, runner, search
from studies.equations import accuracy, optimizers, report, solutions, workloads
from studies.equations.optimizers import (
    BUDGET,
    CONTROL,
    DEFAULT,
    JAXPI,
    MUON,
    NADAM,
    NO_NESTEROV,
    QUARTER,
    REPEATS,
    SOAP,
    by_name,
)
from studies.equations.workloads import CHOOSING, EQUATIONS, NAMES
from studies.networks import data
from studies.runner import Study, Workload

SEEDS = 8
TIMED = DEFAULT, SOAP, JAXPI, MUON, NADAM
SWITCHED = *EQUATIONS, "helmholtz"
SCALED = SOAP, DEFAULT, CONTROL, MUON


def compare(
    study: Study, name: str, setting: str, workload: Workload, arms: Iterable[str]
) -> None:
    """A trial for each optimizer, so that each is saved alone. They share the seeds."""
    is_usual = setting == "usual"
    for arm in arms:
        study.trial(
            name,
            f"{setting}, {arm}",
            workload,
            optimizers={arm: by_name(workload.matrices)[arm]},
            learning_rate=0.01 if is_usual else tuned_rate(study, name, arm),
            seeds=SEEDS if is_usual and name != "transformer" else 5,
        )


def tuned_rate(study: Study, name: str, arm: str) -> float:
    if not (rows := study.read(name, f"usual, {arm}")):
        sys.exit(f"{arm} has no tuned rate for {name}. Run the part `rates` first.")
    return rows[0]["learning_rate"]


def run_at(
    study: Study,
    name: str,
    arm: str,
    work: Workload,
    factors: dict,
    seeds: int = 5,
    tuned_for: str | None = None,
) -> None:
    """`factors` multiply the tuned rate, and each is kept as a setting of that name."""
    train = search.trainer(work, by_name(work.matrices)[arm])
    for setting, factor in factors.items():
        if study.lacks(name, label := f"{setting}, {arm}"):
            rate = factor * tuned_rate(study, name, tuned_for or arm)
            values = [train({"rate": rate}, seed) for seed in range(seeds)]
            row = {"optimizer": arm, "steps": work.steps, "learning_rate": rate}
            study.write(name, label, [row | {"values": values}])
            print(f"{name}, {label}: {np.median(values):.3g}", flush=True)


def references(study: Study) -> None:
    """Against the same solver at twice the resolution, or else against another."""
    pairs = {"burgers": (solutions.cole_hopf(), solutions.burgers())}
    for solve in solutions.allen_cahn, solutions.kdv, solutions.cavity:
        pairs[solve.__name__] = solve(), solve(2)
    for name, (used, finer) in pairs.items():
        error = np.linalg.norm(used - finer) / np.linalg.norm(finer)
        study.write("references", name, [{"error": error}])


def defaults(study: Study, name: str, workload: Workload) -> None:
    compare(study, name, "usual", workload, [DEFAULT, QUARTER, *optimizers.NEIGHBOURS])


def rates(study: Study, name: str, workload: Workload) -> None:
    arms = [DEFAULT, SOAP, CONTROL, QUARTER, MUON, NADAM]
    arms += [NO_NESTEROV] * (name in SWITCHED) + [JAXPI] * (name in EQUATIONS)
    compare(study, name, "usual", workload, arms)


def switch(study: Study, name: str, workload: Workload) -> None:
    for arm in SOAP, DEFAULT, CONTROL, NO_NESTEROV:
        run_at(study, name, arm, workload, {"SOAP's rate": 1}, SEEDS, tuned_for=SOAP)


def habits(study: Study, name: str, workload: Workload) -> None:
    compare(study, name, "usual", workload, optimizers.HABITS)


def normalised(study: Study, name: str, workload: Workload) -> None:
    compare(study, name, "usual", workload, optimizers.NORMALISED)


def mistuned(study: Study, name: str, workload: Workload) -> None:
    for arm in SOAP, DEFAULT:
        run_at(study, name, arm, workload, report.FACTORS)


def floors(study: Study, name: str, workload: Workload) -> None:
    workload = workload._replace(steps=10 * workload.steps)
    run_at(study, name, SOAP, workload, {report.FLOOR: 0.5}, seeds=1)


def clock(study: Study, name: str, workload: Workload) -> None:
    if study.lacks("clock", name):
        brief = workload._replace(steps=workload.steps // 5, evaluate=_checksum)
        seconds = search.time_runs(
            brief, {arm: by_name(brief.matrices)[arm] for arm in TIMED}
        )
        study.write("clock", name, [{k: x / brief.steps for k, x in seconds.items()}])


def _checksum(params: optax.Params) -> jax.Array:
    """It keeps the training from being optimized away, and takes no time."""
    return optax.tree.norm(params)


def equal_time(study: Study, name: str, workload: Workload) -> None:
    if not study.read("clock", name):
        clock(study, name, workload)
    [seconds] = study.read("clock", name)
    for arm in TIMED:
        steps = round(workload.steps * seconds[DEFAULT] / seconds[arm])
        run_at(study, name, arm, workload._replace(steps=steps), {"the same time": 1})


def run_lbfgs(study: Study, name: str, work: Workload) -> None:
    tx = by_name(work.matrices)[NADAM](
        default_schedule(tuned_rate(study, name, NADAM), work.steps)
    )

    def trained(key: jax.Array) -> Any:
        first, shape = work.init(key), (work.steps, work.batch_size)
        rows = jax.random.choice(jax.random.fold_in(key, 9), len(work.data), shape)
        carry, data = (first, tx.init(first)), jax.device_put(work.data)
        return search.advance(work.loss, tx, carry, data, rows)[0]

    if study.lacks("lbfgs", name):
        fixed = work._replace(init=trained, data=work.data[:4096])
        budgets = [work.steps // 10, work.steps]
        study.write("lbfgs", name, lbfgs.measure(fixed, budgets, seeds=3))


def knobs(study: Study, name: str, workload: Workload) -> None:
    for arm, factory in optimizers.searched(workload.matrices).items():
        train = search.trainer(workload, functools.partial(optimizers.build, factory))
        suggest = functools.partial(optimizers.suggest, arm)
        for repeat in range(REPEATS):
            search.save(study, f"{name}-knobs", arm, train, suggest, [BUDGET], repeat)


def longer(study: Study, name: str, workload: Workload) -> None:
    workload = workload._replace(steps=10 * workload.steps)
    compare(study, name, "10 times the steps", workload, SCALED)


def wider(study: Study, name: str, _: Workload) -> None:
    workload = EQUATIONS[name](3 * workloads.WIDTH)
    compare(study, name, "3 times the width", workload, SCALED)


def run_for_accuracy(study: Study) -> None:
    work = accuracy.workload()
    for arm, rate in accuracy.RATES.items():
        if study.lacks("accuracy", arm):
            row = accuracy.run(
                work, by_name(work.matrices)[arm], rate, accuracy.SECONDS
            )
            study.write("accuracy", arm, [row])


def main(argv: list[str] | None = None) -> None:
    paths, rest = data.read_paths(argv)
    on, rest = runner.read_only(rest, NAMES, lambda name: workloads.load(name, paths))
    parts = {
        "references": references,
        "defaults": on(CHOOSING, defaults),
        "rates": on(NAMES, rates),
        "switch": on(SWITCHED, switch),
        "habits": on(EQUATIONS, habits),
        "normalised": on(EQUATIONS, normalised),
        "mistuned": on(EQUATIONS, mistuned),
        "floors": on(EQUATIONS, floors),
        "clock": on(EQUATIONS, clock),
        "time": on(EQUATIONS, equal_time),
        "lbfgs": on(["burgers"], run_lbfgs),
        "knobs": on(["burgers", "kdv", "cavity"], knobs),
        "longer": on(["burgers", "allen_cahn"], longer),
        "wider": on(["cavity"], wider),
        "accuracy": run_for_accuracy,
        "report": report.write,
    }
    runner.main(parts, Path(__file__).parent, __doc__, rest)


if __name__ == "__main__":
    main()
