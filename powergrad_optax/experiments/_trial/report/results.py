"""The result of a trial as an xarray dataset."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from powergrad_optax.experiments._judge import search as _search
from powergrad_optax.experiments._judge import verdicts as _verdicts
from powergrad_optax.experiments._judge.search import FINAL, Costs, Run
from powergrad_optax.experiments._runs import migrations, storage
from powergrad_optax.experiments._trial.optimizers import write_code
from powergrad_optax.experiments._trial.options import Options
from powergrad_optax.experiments._trial.protocol import first_rate
from powergrad_optax.experiments._trial.report import faults as _faults
from powergrad_optax.experiments._trial.report.advice import advise
from powergrad_optax.experiments._trial.runs import (
    Clues,
    Record,
    Records,
    costs_of,
    curve_steps,
)

_EACH, _FINALS = ("optimizer",), ("optimizer", "seed")


def to_dataset(
    records: dict[str, Records],
    options: Options,
    seed_of: Callable[[Run], int],
    clues: Clues,
) -> xr.Dataset:
    names, costs = list(records), [costs_of(x) for x in records.values()]
    rounding = 2 * max(clues.eps, _infer_eps(costs))
    uses_ratios = all(options.sign * x > 0 for x in _finite(costs))

    def scale(cost: float) -> float:
        return options.sign * math.log(options.sign * cost) if uses_ratios else cost

    tuned = [_verdicts.assess_tuning(x, scale) for x in costs]
    margin = rounding * (1 if uses_ratios else abs(min(_finite(costs))))
    is_cut = {name: _is_cut_short(name, x, options) for name, x in records.items()}
    faults = [
        _faults.find_fault(x, options, clues, rounding, is_cut[name])
        for name, x in records.items()
    ]
    valleys = zip(map(_search.find_valley, costs), is_cut.values(), strict=True)
    entries = options.entries.values()
    variables = {
        **_final_runs(records, options, has_curves=clues.start is not None),
        **_comparisons(_verdicts.judge(tuned, margin), options.sign, uses_ratios),
        **_all_runs(costs, options.sign, seed_of),
        "at_bound": (_EACH, [bool(x and x.is_open and not cut) for x, cut in valleys]),
        "cut_short": (_EACH, list(is_cut.values())),
        "has_valley": (_EACH, [x.possible_gain < math.inf for x in tuned]),
        "fault": (_EACH, [fault.text for fault in faults]),
        "stopped_by": (_EACH, [_first_error(x) for x in records.values()]),
        "without_power": (_EACH, [entry.without_power for entry in entries]),
        "is_rival": (_EACH, [entry.is_rival for entry in entries]),
    }
    if clues.start is not None:
        trained = [
            _faults.has_trained(x, clues.start, rounding) for x in records.values()
        ]
        variables["has_trained"] = _EACH, trained
    attrs = {
        "baseline": names[0],
        "scale": "ratio" if uses_ratios else "difference",
        "maximize": int(options.maximize),
        "steps": options.steps,
        "seed": options.seed,
        "max_runs": options.max_runs or 0,
        "format_version": migrations.RESULT_VERSIONS["trial"],
        "withheld": int(any(fault.spoils_trial for fault in faults)),
    }
    attrs |= {"idle_leaves": "\n".join(clues.idle_leaves)} if clues.idle_leaves else {}
    attrs |= {"hint": clues.hint} if clues.hint else {}
    coords = {"optimizer": names, "rival": names, "seed": np.arange(options.seeds)}
    return advise(xr.Dataset(variables, coords, attrs | storage.versions()))


def read_result(result: Any) -> xr.Dataset:
    """A trial's result in today's format, and with today's advice."""
    if not isinstance(result, xr.Dataset) or "pair_verdict" not in result:
        raise TypeError("result must be the dataset that trial returned.")
    names = list(np.ravel(result["optimizer"]))
    needed = {result.attrs["baseline"], result.attrs["recommended"]}
    if not {"optimizer", "seed"} <= set(result.sizes) or not needed <= set(names):
        raise ValueError(
            "result must keep its seeds, its baseline and its recommended optimizer."
        )
    return advise(migrations.trial_result(result))


def _final_runs(
    records: dict[str, Records], options: Options, has_curves: bool
) -> dict[str, Any]:
    """An optimizer that diverged at every rate has none, and gets stand-ins."""
    lost = Record(math.inf)
    rates, code, finals = [], [], []
    for name, entry in options.entries.items():
        runs = [run for run in records[name] if run.stage == FINAL]
        rates.append(runs[0].rate if runs else math.nan)
        line = write_code(entry, rates[-1], options.steps, options.schedule)
        code.append(line if runs else "")
        finals.append([records[name][run] for run in runs] or [lost] * options.seeds)

    def table(read: Callable[[Record], Any]) -> np.ndarray:
        return np.array([[read(record) for record in row] for row in finals], float)

    seconds = [[x for x in row if x > 0] for row in table(lambda x: x.seconds_per_step)]
    variables: dict[str, Any] = {
        "learning_rate": (_EACH, rates),
        "value": (_FINALS, options.sign * table(lambda x: x.cost)),
        "seconds_per_step": (_EACH, [np.median(row or math.nan) for row in seconds]),
        "code": (_EACH, code),
    }
    if names := list({k: None for row in finals for x in row for k in x.metrics}):
        metrics = table(lambda x: [x.metrics.get(name, math.nan) for name in names])
        variables |= {"metrics": ((*_FINALS, "metric"), metrics), "metric": names}
    if has_curves:
        steps = curve_steps(options.steps)
        curves = table(
            lambda x: np.full(len(steps), math.inf) if x is lost else x.curve
        )
        variables |= {"training_loss": ((*_FINALS, "step"), curves), "step": steps}
    return variables


def _comparisons(
    pairs: list[list[_verdicts.Comparison]], sign: int, uses_ratios: bool
) -> dict[str, Any]:
    """The judge's, turned from costs into the user's values."""
    found = {
        field: np.array([[getattr(pair, field) for pair in row] for row in pairs])
        for field in _verdicts.Comparison._fields
    }
    if sign < 0:
        low, high = found["effect_low"], found["effect_high"]
        found |= {"effect": 0 - found["effect"], "effect_low": 0 - high}
        found["effect_high"] = 0 - low
    if uses_ratios:
        with np.errstate(over="ignore"):
            for field in "effect", "effect_low", "effect_high", "grid_margin":
                found[field] = np.exp(found[field])
    against_baseline = {field: x[:, 0].copy() for field, x in found.items()}
    against_baseline["verdict"][0] = "baseline"
    return {field: (_EACH, x) for field, x in against_baseline.items()} | {
        f"pair_{field}": (("optimizer", "rival"), x) for field, x in found.items()
    }


def _all_runs(
    costs: list[Costs], sign: int, seed_of: Callable[[Run], int]
) -> dict[str, Any]:
    tuning = {run for each in costs for run in each if run.stage != FINAL}
    rates = sorted({run.rate for run in tuning})
    seeds = np.arange(1 + max(run.seed for run in tuning))
    tried = np.full((len(costs), len(rates), len(seeds)), math.nan)
    runs = np.full((3, len(costs), max(map(len, costs))), math.nan)
    for i, each in enumerate(costs):
        for j, (run, cost) in enumerate(each.items()):
            runs[:, i, j] = run.rate, seed_of(run), sign * cost
            if run.stage != FINAL:
                tried[i, rates.index(run.rate), run.seed] = sign * cost
    return {
        "tuning_value": (("optimizer", "rate", "tuning_seed"), tried),
        "run_rate": (("optimizer", "run"), runs[0]),
        "run_seed": (("optimizer", "run"), runs[1]),
        "run_value": (("optimizer", "run"), runs[2]),
        "rate": rates,
        "tuning_seed": seeds,
        "run": np.arange(runs.shape[2]),
    }


def _is_cut_short(name: str, records: Records, options: Options) -> bool:
    costs, rate = costs_of(records), first_rate(name, records, options)
    finals = _search.of_stage(costs, FINAL)
    tuning = {run: cost for run, cost in costs.items() if run not in finals}
    return bool(_search.tuning_runs(tuning, rate))


def _first_error(records: Records) -> str:
    return next((x.stopped_by for x in records.values() if x.stopped_by), "")


def _finite(costs: Iterable[Costs]) -> list[float]:
    return [cost for each in costs for cost in each.values() if cost < math.inf]


def _infer_eps(costs: list[Costs]) -> float:
    """Values that all fit into float32 were probably computed in it."""
    values = np.array(_finite(costs))
    with np.errstate(over="ignore"):
        is_single = (values.astype(np.float32) == values).all()
    return float(np.finfo(np.float32 if is_single else np.float64).eps)
