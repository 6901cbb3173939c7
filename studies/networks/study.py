"""Trains what the tables lack, and measures what a step costs."""

import functools
import time
from pathlib import Path

import numpy as np

from benchmarks.timing import interleave
from studies.networks import arms, protocol, tables
from studies.networks.tables import Metrics, Run
from studies.networks.training import Trainer

# The two cheap workloads screen every variant. The others confirm these.
SCREENING = "mlp", "deep-sigmoid"
_EXPONENTS = ["H=0.5", "H=0.75", "H=1.2"]
_IDEAS = ["H=0.5 tree norm", "H=0.5 after"]
SHORTLIST = {
    "sgd": [
        "plain",
        "clipped",
        "sign_sgd",
        "H=0.25",
        *_EXPONENTS,
        *_IDEAS,
        "H=0.25 after",
    ],
    "adamw": ["plain", "clipped", *_EXPONENTS, *_IDEAS],
    "amsgrad": ["plain", *_EXPONENTS],
}


def variants(workload: str, baseline: str) -> list[str]:
    if workload not in SCREENING:
        return SHORTLIST[baseline]
    return [v for v in arms.VARIANTS if v != "sign_sgd" or baseline == "sgd"]


def guess(baseline: str, variant: str, steps: int) -> Run:
    """Where the search for a learning rate begins."""
    is_raw = baseline == "sgd" and variant != "sign_sgd"
    return Run(baseline, variant, -1.0 if is_raw else -2.0, 0, steps)


def train(name: str, trainer: Trainer, folder: Path, deadline: float) -> None:
    """Saves after every run, and raises `TimeoutError` past the monotonic deadline."""
    path = folder / f"{name}.csv"
    table = tables.read_table(path)

    def get(run: Run) -> Metrics:
        if run not in table:
            if time.monotonic() > deadline:
                raise TimeoutError
            metrics = trainer.train(run)
            table[run] = {key: float(f"{x:.5g}") for key, x in metrics.items()}
            tables.write_table(path, table)
        return table[run]

    for baseline in arms.BASELINES:
        target = None
        for variant in variants(name, baseline):
            tuned = protocol.tune(get, guess(baseline, variant, trainer.workload.steps))
            loss = protocol.confirm(get, tuned.best).mean()
            target = loss if target is None else target  # "plain" comes first.
            steps = protocol.steps_to_reach(get, tuned.best, target)
            print(
                f"{name}, {baseline}, {variant}: rate {10**tuned.best.log_rate:.2g},"
                f" loss {loss:.4f}, {steps:.0f} steps to the baseline's",
                flush=True,
            )


def measure_costs(name: str, trainer: Trainer, folder: Path, steps: int = 100) -> None:
    """Times the arms side by side, at a rate too small to diverge."""
    params, data = trainer.init(0), trainer.data.train
    calls = {
        f"{b}, {v}": functools.partial(trainer.loop(b, v), params, data, 1e-4, 0, steps)
        for b in arms.BASELINES
        for v in variants(name, b)
    }
    rows = [
        {"arm": arm, "seconds_per_step": f"{np.median(seconds) / steps:.3g}"}
        for arm, seconds in interleave(calls, rounds=9).items()
    ]
    tables.write_rows(folder / f"{name}-costs.csv", rows)
