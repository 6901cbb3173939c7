"""A trial's checkpoint: a manifest, and a file for each finished run.

The search is not saved. Given the same values it asks for the same runs, and so it
finds its way back. Nor are `seeds` and `max_runs`, which may therefore change.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from powergrad_optax.experiments._judge.search import FINAL, ROUND, SEARCH, Run
from powergrad_optax.experiments._runs import checkpoints
from powergrad_optax.experiments._runs.checkpoints import Folder
from powergrad_optax.experiments._trial.options import Options
from powergrad_optax.experiments._trial.runs import SCOUT, Job, Record

FORMAT_VERSION = 2
_NAME = re.compile(r"optimizer(\d+)-(\w+)-seed(\d+)-at([\d.e+-]+)")
_OLD_NAME = re.compile(r"optimizer(\d+)-(tune|confirm)-seed(\d+)-(scout|rate(-?\d+))")


def describe(function: str, options: Options) -> dict[str, Any]:
    """The settings on which both functions match a checkpoint."""
    return {
        "function": function,
        "optimizers": list(options.entries),
        "learning_rate": list(options.first_rates.values()),
        "steps": options.steps,
        "seed": options.seed,
        "maximize": options.maximize,
    }


def read_manifest(folder: Folder, settings: dict[str, Any]) -> dict[str, Any] | None:
    """None for a new folder. It refuses other settings, but not more optimizers."""
    if (manifest := checkpoints.read_manifest(folder)) is None:
        return None
    saved = manifest["settings"]
    if not isinstance(names := saved.get("optimizers"), list) or not names:
        raise folder.damaged()
    if manifest["format_version"] == 1:
        rates = [None] * len(names)
        saved = saved | {"function": "trial", "learning_rate": rates, "maximize": False}
    if saved.get("function") != settings["function"]:
        raise folder.from_another(f"{saved.get('function')} wrote it")
    if settings["optimizers"][: len(names)] == names:
        rates = settings["learning_rate"][: len(names)]
        settings = settings | {"optimizers": names, "learning_rate": rates}
    checkpoints.require_settings(folder, saved, settings)
    return manifest


def writer(
    folder: Folder, opened: dict[str, Any] | None, platform: str, **manifest: Any
) -> Callable[[Job, Record], None]:
    save_piece = checkpoints.writer(folder, opened, platform, **manifest)

    def save(job: Job, record: Record) -> None:
        index = manifest["settings"]["optimizers"].index(job.optimizer)
        name = f"optimizer{index}-{job.run.stage}-seed{job.run.seed}-at{job.run.rate}"
        arrays = record._asdict() | {
            "metric_names": np.array(list(record.metrics), str),
            "metrics": np.array(list(record.metrics.values()), float),
        }
        save_piece(name, arrays)

    return save


def load(folder: Folder, optimizers: list[str]) -> dict[Job, Record]:
    saved = {}
    for (index, stage, seed, rate), piece in _pieces(folder, _NAME):
        metrics = zip(piece.pop("metric_names"), piece["metrics"], strict=True)
        job = Job(optimizers[int(index)], Run(stage, int(seed), float(rate)))
        saved[job] = Record(**piece | {"metrics": dict(metrics)})
    return saved


def load_format_1(
    folder: Folder, optimizers: list[str], metric_names: list[str]
) -> dict[Job, Record]:
    """It named a rate by its place on a lattice, with 128 places to a decade."""

    def rate_at(place: str | int) -> float:
        return float(f"{10 ** (int(place) / 128):.3g}")

    saved = {}
    for (index, stage, seed, _, place), piece in _pieces(folder, _OLD_NAME):
        metrics = dict(zip(metric_names, piece["metrics"], strict=False))
        numbers = piece["value"], piece["seconds_per_step"], piece["curve"]
        record = Record(*numbers, metrics, guess=rate_at(piece["place"]))
        for each in [FINAL] if stage == "confirm" else [SEARCH, ROUND]:
            run = SCOUT if place is None else Run(each, int(seed), rate_at(place))
            saved[Job(optimizers[int(index)], run)] = record
    return saved


def _pieces(folder: Folder, pattern: re.Pattern[str]) -> list[tuple[Any, Any]]:
    """The parts of each matching file's name, and its contents as Python's values."""
    matches = (pattern.fullmatch(x.stem) for x in sorted(folder.path.glob("*.npz")))
    pieces = []
    for match in filter(None, matches):
        arrays = checkpoints.load_piece(folder, match[0]) or {}
        pieces.append((match.groups(), {k: x.tolist() for k, x in arrays.items()}))
    return pieces
