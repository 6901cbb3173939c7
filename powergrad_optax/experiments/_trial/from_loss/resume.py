"""The proof that a checkpoint holds the runs of this very call of `trial`."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from powergrad_optax.experiments._judge.search import FINAL
from powergrad_optax.experiments._runs import evidence, notes, resume
from powergrad_optax.experiments._runs.checkpoints import Folder
from powergrad_optax.experiments._runs.evidence import Evidence, digest, digest_array
from powergrad_optax.experiments._runs.resume import FirstSteps
from powergrad_optax.experiments._trial import checkpoint
from powergrad_optax.experiments._trial.from_loss import scout
from powergrad_optax.experiments._trial.from_loss.problem import Problem, Traced
from powergrad_optax.experiments._trial.runs import SCOUT, Job, Record

Make = Callable[[Job], Record]
_FIRST_POINTS = 3  # Of a training curve. Later, rounding may have grown without limit.


def open_checkpoint(
    folder: Folder, problem: Problem, traced: Traced, platform: str, make: Make
) -> tuple[dict[Job, Record], Callable[[Job, Record], None]]:
    """Returns the saved runs, and a function that saves another."""
    shapes = (f"{x.dtype}{x.shape}" for x in traced.init.result.trained)
    settings = checkpoint.describe("trial", problem.options) | {
        "batch_size": problem.batch_size,
        "metrics": traced.metric_names,
        "parameters": digest(*shapes),
    }
    names, found = settings["optimizers"], _find_evidence(problem, traced, platform)
    doubt, old, saved = None, {}, {}
    if manifest := checkpoint.read_manifest(folder, settings):
        appended = map(_label, names[len(manifest["settings"]["optimizers"]) :])
        # Format 1's digests of functions are of another kind.
        is_old = manifest["format_version"] == 1
        keys = ["the trial"] if is_old else found.keys() - appended
        known = {key: x for key, x in found.items() if key in keys}
        doubt = resume.find_doubt(folder, manifest, known, platform)
        if is_old or manifest.get("reads_format_1"):
            old = checkpoint.load_format_1(folder, names, traced.metric_names)
        saved = old | checkpoint.load(folder, names)
        if doubt:
            repeated = _repeat(saved, make, with_scouts=not is_old)
            resume.require_first_steps(folder, doubt, repeated, traced.eps)
        if is_old and _is_scored_otherwise(old, make, traced.eps):
            old = saved = {}
            notes.warn(
                f"The runs in {folder.path} train as before, but their values differ,"
                " because the default evaluate now shuffles the rows and a run needs"
                " finite parameters. They are made afresh; no file is deleted."
            )
    # With a doubt, it may from now on hold runs of two versions of the functions.
    proof = {"evidence": found, "doubt": doubt, "reads_format_1": bool(old)}
    return saved, checkpoint.writer(
        folder, manifest, platform, settings=settings, **proof
    )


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


def _repeat(
    saved: dict[Job, Record], make: Make, with_scouts: bool
) -> Iterator[FirstSteps]:
    """Each optimizer's scout, and its run at the lowest rate that trains."""
    for name in dict.fromkeys(job.optimizer for job in saved):
        start = saved.get(first := Job(name, SCOUT), Record(math.inf)).cost
        if with_scouts and first in saved:
            yield FirstSteps("init, the loss or evaluate", [start], [make(first).cost])
        costs = {job: x.cost for job, x in saved.items() if job.optimizer == name}
        enough = start - (start - min(costs.values())) / 10
        whole = [job for job in costs if job != first]
        if jobs := [job for job in whole if costs[job] <= enough] or whole:
            job = min(jobs, key=lambda job: (job.run.rate, job.run.seed))
            now = make(job).curve[:_FIRST_POINTS]
            source = f"the loss, {_label(name)}"
            yield FirstSteps(source, saved[job].curve[: len(now)], now)


def _is_scored_otherwise(saved: dict[Job, Record], make: Make, eps: float) -> bool:
    """Format 1 evaluated on unshuffled rows, and accepted broken parameters."""
    for name in dict.fromkeys(job.optimizer for job in saved):
        jobs = [job for job in saved if job.optimizer == name]
        best = min(jobs, key=lambda job: (job.run.stage != FINAL, saved[job].cost))
        for job in {Job(name, SCOUT), best} & saved.keys():
            was, now = saved[job], make(job)
            is_comparable = np.allclose(was.curve[: len(now.curve)], now.curve, 1e-5, 0)
            is_other = resume.differ(FirstSteps(name, [was.cost], [now.cost]), eps)
            if is_other and (is_comparable or now.cost == math.inf):
                return True
    return False
