"""A trial's checkpoint: a manifest, and a file for each finished run.

The search is not saved. Given the same values it asks for the same runs, and so it
finds its way back. Nor are `seeds` and `max_runs`, which may therefore change.
"""

import functools
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from powergrad_optax.experiments._judge.search import FINAL, Run
from powergrad_optax.experiments._runs import checkpoints, migrations, resume
from powergrad_optax.experiments._runs.checkpoints import Folder
from powergrad_optax.experiments._trial.options import Options
from powergrad_optax.experiments._trial.runs import SCOUT, Job, Maker, Record

_SCORES = 3
_NAME = re.compile(r"optimizer(\d+)-(\w+)-seed(\d+)-at([\d.e+-]+)")


def open_folder(
    folder: Folder, options: Options, maker: Maker
) -> tuple[dict[Job, Record], list[str], Callable[[Job, Record], None]]:
    """The saved runs that hold, the pieces to make afresh, and a way to save more."""
    names, identity = list(options.entries), maker.identify()
    settings = identity.settings | {
        "optimizers": names,
        "learning_rate": list(options.first_rates.values()),
        "steps": options.steps,
        "seed": options.seed,
        "maximize": options.maximize,
    }
    saved, files, unproved = {}, {}, []
    if manifest := checkpoints.read_manifest(folder):
        _require_settings(folder, manifest["settings"], settings)
        for file, job, record in _load(folder, manifest, names):
            saved.setdefault(job, record)
            files[job] = [*files.get(job, []), file]
        repeat = functools.partial(_repeat, saved, files, options, maker, identity.eps)
        unproved = resume.require_functions(
            folder, manifest, identity.evidence, identity.device, repeat
        )
    save_piece = checkpoints.writer(
        folder,
        manifest,
        identity.device,
        settings=settings,
        evidence=identity.evidence,
    )

    def save(job: Job, record: Record) -> None:
        index, (stage, seed, rate) = names.index(job.optimizer), job.run
        arrays = record._asdict() | {
            "metric_names": np.array(list(record.metrics), str),
            "metrics": np.array(list(record.metrics.values()), float),
        }
        save_piece(f"optimizer{index}-{stage}-seed{seed}-at{rate}", arrays)

    kept = {job: x for job, x in saved.items() if files[job][0] not in unproved}
    return kept, unproved, save


def _require_settings(folder: Folder, saved: Any, settings: dict[str, Any]) -> None:
    """More optimizers may follow the saved ones."""
    if not isinstance(names := saved.get("optimizers"), list) or not names:
        raise folder.damaged()
    if saved.get("function") != settings["function"]:
        raise folder.from_another(f"{saved.get('function')} wrote it")
    if settings["optimizers"][: len(names)] == names:
        rates = settings["learning_rate"][: len(names)]
        settings = settings | {"optimizers": names, "learning_rate": rates}
    resume.require_settings(folder, saved, settings)


def _load(
    folder: Folder, manifest: dict[str, Any], optimizers: list[str]
) -> Iterator[tuple[str, Job, Record]]:
    for path in sorted(folder.path.glob("optimizer*.npz")):
        arrays = checkpoints.load_piece(folder, path.stem) or {}
        stored = {key: x.tolist() for key, x in arrays.items()}
        for name, piece in migrations.trial_pieces(manifest, path.stem, stored):
            if stored and (match := _NAME.fullmatch(name)):
                index, stage, seed, rate = match.groups()
                job = Job(optimizers[int(index)], Run(stage, int(seed), float(rate)))
                metrics = dict(
                    zip(piece["metric_names"], piece["metrics"], strict=True)
                )
                fields = {key: piece[key] for key in Record._fields if key in piece}
                yield path.stem, job, Record(**fields)._replace(metrics=metrics)


def _repeat(
    saved: dict[Job, Record],
    files: dict[Job, list[str]],
    options: Options,
    maker: Maker,
    eps: float,
) -> Iterator[resume.Repeat]:
    """Makes some saved runs again, side by side."""
    futures = {job: maker.submit(job) for job in _choose(saved)}
    try:
        for name in dict.fromkeys(job.optimizer for job in saved):
            pieces = [x for job in saved if job.optimizer == name for x in files[job]]
            if not (own := [job for job in futures if job.optimizer == name]):
                yield resume.Repeat(name, pieces, {})
            for job in own:
                was, now = saved[job], maker.wait(job, futures[job])
                value = options.sign * was.cost, options.sign * now.cost
                pairs: dict[str, Any] = {"value": value}
                if not resume.differences(*value, eps):
                    pairs |= _changed_metrics(was, now, job, maker, eps)
                pairs["training loss"] = was.curve, now.curve
                yield resume.Repeat(name, pieces, pairs, eps)
    finally:
        for future in futures.values():
            future.cancel()


def _choose(saved: dict[Job, Record]) -> list[Job]:
    """Each optimizer's best final run, or else its best one. Then more, until there are
    three scores: two models may well share one accuracy."""
    finite = [job for job in saved if job.run != SCOUT and saved[job].cost < math.inf]
    finite.sort(key=lambda job: (job.run.stage == FINAL, -saved[job].cost))
    chosen = list({job.optimizer: job for job in finite}.values())
    # Low rates come first, since their runs are the least chaotic.
    for job in sorted(finite, key=lambda job: job.run.rate):
        scores = {saved[x].cost for x in chosen}
        if len(scores) < _SCORES and saved[job].cost not in scores:
            chosen.append(job)
    return chosen


def _changed_metrics(
    was: Record, now: Record, job: Job, maker: Maker, eps: float
) -> dict[str, tuple[Any, Any]]:
    """Those that differ from the saved ones, and yet repeat in one more run. A metric
    that never repeats, such as a time, shows nothing, unless it was never saved."""

    def metric(record: Record, name: str) -> float:
        return record.metrics.get(name, math.nan)

    pairs = {
        x: (metric(was, x), metric(now, x)) for x in {**was.metrics, **now.metrics}
    }
    if not (differing := [x for x in pairs if resume.differences(*pairs[x], eps)]):
        return {}
    again = maker.wait(job, maker.submit(job))
    return {
        f"metric {name!r}": pairs[name]
        for name in differing
        if name not in was.metrics
        or np.array_equal(metric(now, name), metric(again, name), equal_nan=True)
    }
