"""A trial's checkpoint: a manifest, and a file for each finished run.

The search is not saved. Given the same values it asks for the same runs, and so it
finds its way back. Nor are `seeds` and `max_runs`, which may therefore change.
"""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from powergrad_optax.experiments._judge.runs import FINAL, SEARCH, Run
from powergrad_optax.experiments._runs import checkpoints
from powergrad_optax.experiments._runs.checkpoints import Folder
from powergrad_optax.experiments._trial.options import Options
from powergrad_optax.experiments._trial.records import SCOUT, Job, Record, Records

FORMAT_VERSION = 2
_NAME = re.compile(r"optimizer\d+-(\w+)-seed(\d+)-at(.+)")
# Format 1 named a rate by its place on a lattice, with 128 places to a decade.
_OLD_NAME = re.compile(r"optimizer\d+-(tune|confirm)-seed(\d+)-rate(-?\d+)")


class Store(NamedTuple):
    folder: Folder
    optimizers: list[str]
    # The names of the metrics, if runs of format 1 are to be read as well.
    old_metrics: list[str] | None = None

    def save(self, job: Job, record: Record) -> None:
        arrays = record._asdict() | {
            "metric_names": np.array(list(record.metrics), str),
            "metrics": np.array(list(record.metrics.values()), float),
        }
        checkpoints.save_piece(self.folder, self._name(job), arrays)

    def load(self, job: Job) -> Record | None:
        piece = checkpoints.load_piece(self.folder, self._name(job))
        if piece is None:
            return self._load_old(job)
        names, values = piece["metric_names"].tolist(), piece["metrics"].tolist()
        return Record(
            cost=piece["cost"].item(),
            seconds_per_step=piece["seconds_per_step"].item(),
            curve=piece["curve"],
            metrics=dict(zip(names, values, strict=True)),
            stopped_by=piece["stopped_by"].item(),
            guess=piece["guess"].item(),
        )

    def load_all(self, optimizer: str) -> Records:
        runs, index = [SCOUT], self.optimizers.index(optimizer)
        for path in sorted(self.folder.path.glob(f"optimizer{index}-*.npz")):
            if found := _NAME.fullmatch(path.stem):
                runs.append(Run(found[1], int(found[2]), float(found[3])))
            elif found := _OLD_NAME.fullmatch(path.stem):
                stage = FINAL if found[1] == "confirm" else SEARCH
                runs.append(Run(stage, int(found[2]), _old_rate(int(found[3]))))
        return {run: x for run in runs if (x := self.load(Job(optimizer, run)))}

    def _name(self, job: Job) -> str:
        index, (stage, seed, rate) = self.optimizers.index(job.optimizer), job.run
        return f"optimizer{index}-{stage}-seed{seed}-at{rate}"

    def _load_old(self, job: Job) -> Record | None:
        if self.old_metrics is None:
            return None
        index, (stage, seed, rate) = self.optimizers.index(job.optimizer), job.run
        ending = "scout"
        if job.run != SCOUT:
            place = round(128 * math.log10(rate))
            if _old_rate(place) != rate:
                return None
            ending = f"rate{place}"
        stage = "confirm" if stage == FINAL else "tune"
        name = f"optimizer{index}-{stage}-seed{seed}-{ending}"
        if (piece := checkpoints.load_piece(self.folder, name)) is None:
            return None
        return Record(
            cost=piece["value"].item(),
            seconds_per_step=piece["seconds_per_step"].item(),
            curve=piece["curve"],
            metrics=dict(zip(self.old_metrics, piece["metrics"].tolist(), strict=True)),
            guess=_old_rate(piece["place"].item()),
        )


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


def _old_rate(place: int) -> float:
    return float(f"{10 ** (place / 128):.3g}")
