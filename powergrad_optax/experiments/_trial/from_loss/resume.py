"""The proof that a checkpoint holds the runs of this very call of `trial`."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import Future

import numpy as np

from powergrad_optax.experiments._judge.search import FINAL, Run
from powergrad_optax.experiments._runs import evidence
from powergrad_optax.experiments._runs.checkpoints import Folder
from powergrad_optax.experiments._runs.evidence import Evidence, digest, digest_array
from powergrad_optax.experiments._trial import checkpoint
from powergrad_optax.experiments._trial.from_loss import scout
from powergrad_optax.experiments._trial.from_loss.problem import Problem, Traced
from powergrad_optax.experiments._trial.runs import SCOUT, Job, Record, Records

Submit = Callable[[Job], Future[Record]]
_FIRST_POINTS = 3  # Of a training curve. Later, rounding may have grown without limit.


def open_checkpoint(
    folder: Folder, problem: Problem, traced: Traced, platform: str, submit: Submit
) -> tuple[dict[Job, Record], Callable[[Job, Record], None], list[str]]:
    """Claims a new folder, or refuses one that is not this trial's.

    Returns:
        The saved runs, a function that saves another, and warnings for the user.
    """
    shapes = (f"{x.dtype}{x.shape}" for x in traced.init.result.trained)
    settings = checkpoint.describe("trial", problem.options) | {
        "batch_size": problem.batch_size,
        "metrics": traced.metric_names,
        "parameters": digest(*shapes),
    }
    names, found = settings["optimizers"], _find_evidence(problem, traced, platform)
    doubt, is_old, old, warnings = None, False, {}, []
    if manifest := checkpoint.read_manifest(folder, settings):
        appended = map(_label, names[len(manifest["settings"]["optimizers"]) :])
        # Format 1's digests of functions are of another kind.
        is_old = manifest["format_version"] == 1
        keys = ["the trial"] if is_old else found.keys() - appended
        known = {key: x for key, x in found.items() if key in keys}
        doubt = evidence.find_doubt(folder, manifest, known, platform)
        if is_old or manifest.get("reads_format_1"):
            old = checkpoint.load_format_1(folder, names, traced.metric_names)
            doubt = "an earlier release wrote it"
    saved = old | checkpoint.load(folder, names)
    if doubt and _values_hold(folder, saved, submit, traced.eps, is_old):
        warnings.append(
            f"The checkpoint {folder.path} cannot be proved to be this trial's:"
            f" {doubt}. It is resumed, because saved runs began the same again."
        )
    elif doubt:
        old = saved = {}
        warnings.append(
            f"The runs in the checkpoint {folder.path} train as before, but their"
            " values differ, because the default evaluate now shuffles the rows and a"
            " run needs finite parameters. They are made afresh; no file is deleted."
        )
    # With a doubt, it may from now on hold runs of two versions of the functions.
    proof = {"evidence": found, "doubt": doubt, "reads_format_1": bool(old)}
    save = checkpoint.writer(folder, platform, settings=settings, **proof)
    return saved, save, warnings


def _label(optimizer: str) -> str:
    return f"optimizers[{optimizer!r}] or the schedule"


def _find_evidence(
    problem: Problem, traced: Traced, platform: str
) -> dict[str, Evidence]:
    functions = {
        "init": [traced.init],
        "the loss": [traced.gradient],
        "evaluate": [traced.evaluate],
        "metrics": [traced.metrics],
    } | {_label(name): parts for name, parts in traced.optimizers.items()}
    found = {"the trial": evidence.of_data(problem.data)}
    for name, parts in functions.items():
        found[name] = evidence.of_traces(filter(None, parts), platform)
    # A schedule that runs on the host is known only by its values.
    rates = (digest_array(traced.rate(scout.rate_at(x))) for x in scout.DECADES)
    found["the schedule"] = evidence.of_data(()) | {"code": digest(*rates)}
    return found


def _values_hold(
    folder: Folder, saved: dict[Job, Record], submit: Submit, eps: float, is_old: bool
) -> bool:
    """Makes a few runs again. Only format 1 may have other values, and not be refused.

    A run at a low rate must begin as before. Any run that trains just as before must
    also end with the same value and metrics.
    """
    for name in dict.fromkeys(job.optimizer for job in saved):
        runs = {job.run: x for job, x in saved.items() if job.optimizer == name}
        start = runs[SCOUT].cost if SCOUT in runs else math.inf
        floor, rtol = 1e-6 * abs(start) if start < math.inf else 0, max(1e-3, 4 * eps)
        is_close = functools.partial(np.allclose, rtol=rtol, atol=floor, equal_nan=True)
        low = _lowest_rate_that_trains(runs, start)
        best = min(runs, key=lambda run: (run.stage != FINAL, runs[run].cost))
        for run in sorted({SCOUT, low, best} & runs.keys()):
            was, now = runs[run], submit(Job(name, run)).result()
            curves = np.array([was.curve[: len(now.curve)], now.curve])
            begins_alike = run != low or is_close(*curves[:, :_FIRST_POINTS])
            old, new = ([x.cost, *map(x.metrics.get, now.metrics)] for x in (was, now))
            ends_alike = is_close(old, new) or not is_close(*curves, rtol=1e-5, atol=0)
            is_now_broken = was.cost < now.cost == math.inf
            if is_old and begins_alike and (is_now_broken or not ends_alike):
                return False
            if not (begins_alike and ends_alike):
                raise folder.from_another(
                    f"a saved run of optimizers[{name!r}] gives other values now, so"
                    " it, the loss, init, evaluate, metrics or the schedule has changed"
                )
    return True


def _lowest_rate_that_trains(runs: Records, start: float) -> Run:
    lowest = min(x.cost for x in runs.values())
    whole = [run for run in runs if run != SCOUT]
    moved = [run for run in whole if runs[run].cost <= start - (start - lowest) / 10]
    return min(moved or whole, key=lambda run: (run.rate, run.seed), default=SCOUT)
