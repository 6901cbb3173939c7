"""The result of a trial as an xarray dataset."""

import math
from typing import Any

import numpy as np
import xarray as xr

from powergrad_optax.experiments._runs import storage
from powergrad_optax.experiments._trial import judge as _judge
from powergrad_optax.experiments._trial import search as _search
from powergrad_optax.experiments._trial.optimizers import Entry, write_code
from powergrad_optax.experiments._trial.problem import Problem, Traced
from powergrad_optax.experiments._trial.protocol import Outcome
from powergrad_optax.experiments._trial.training import curve_steps


def to_dataset(
    outcomes: dict[str, Outcome],
    entries: dict[str, Entry],
    problem: Problem,
    traced: Traced,
    schedule: Any,
) -> xr.Dataset:
    """`schedule` is the user's, or None for the default."""
    names, tunings = list(outcomes), [x.tuning for x in outcomes.values()]

    def confirmed(field: str) -> np.ndarray:
        return np.array(
            [[getattr(r, field) for r in x.confirmed] for x in outcomes.values()]
        )

    values = confirmed("value")
    rates = [math.nan if x.best is None else _search.rate_at(x.best) for x in tunings]
    pairs = _judge.judge(values, tunings, traced.rounding)
    pairwise = {
        field: np.array([[getattr(pair, field) for pair in row] for row in pairs])
        for field in _judge.Comparison._fields
    }
    against_baseline = {field: x[:, 0].copy() for field, x in pairwise.items()}
    verdicts = against_baseline["verdict"]
    verdicts[0] = "baseline"
    better = [names[i] for i in _judge.rank(values) if verdicts[i] == "better"]

    places = sorted({place for x in tunings for place, _ in x.table})
    seeds = range(1 + max(seed for x in tunings for _, seed in x.table))
    tried = [
        [[x.table.get((p, s), math.nan) for s in seeds] for p in places]
        for x in tunings
    ]
    code = [
        write_code(entry, rate, problem.steps, schedule) if rate > 0 else ""
        for entry, rate in zip(entries.values(), rates, strict=True)
    ]
    each, runs = ("optimizer",), ("optimizer", "seed")
    variables: dict[str, Any] = {
        "learning_rate": (each, rates),
        "value": (runs, values),
        **{field: (each, x) for field, x in against_baseline.items()},
        **{f"pair_{k}": (("optimizer", "rival"), x) for k, x in pairwise.items()},
        "at_bound": (each, [_search.is_at_bound(x) for x in tunings]),
        "has_trained": (
            each,
            [_search.has_trained(x, traced.rounding) for x in tunings],
        ),
        "tuning_value": (("optimizer", "rate", "tuning_seed"), tried),
        "training_loss": ((*runs, "step"), confirmed("curve")),
        "seconds_per_step": (each, np.median(confirmed("seconds_per_step"), axis=1)),
        "without_power": (each, [entry.without_power for entry in entries.values()]),
        "code": (each, code),
    }
    coords = {
        "optimizer": names,
        "rival": names,
        "seed": np.arange(values.shape[1]),
        "rate": [_search.rate_at(place) for place in places],
        "tuning_seed": np.array(seeds),
        "step": curve_steps(problem.steps),
    }
    if traced.metric_names:
        variables["metrics"] = (*runs, "metric"), confirmed("metrics")
        coords["metric"] = traced.metric_names
    attrs = {
        "recommended": (better or names)[0],
        "baseline": names[0],
        "scale": "ratio" if _judge.uses_ratios(values) else "difference",
        "evaluate": "training loss" if problem.evaluate is None else "evaluate",
        "steps": problem.steps,
        "batch_size": problem.batch_size or problem.rows,
        "seed": problem.seed,
        "format_version": storage.FORMAT_VERSION,
    }
    return xr.Dataset(variables, coords, attrs | storage.versions())
