"""A trial's checkpoint: a file for each finished run, and the proof of whose they are.

The search is not saved. Given the same values it asks for the same runs, and so it
finds its way back. Nor is the number of seeds, which may therefore grow.
"""

import math
import re
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from powergrad_optax.experiments._runs import checkpoints
from powergrad_optax.experiments._runs.checkpoints import Folder
from powergrad_optax.experiments._runs.devices import Workers
from powergrad_optax.experiments._runs.identity import digest, digest_array
from powergrad_optax.experiments._trial import search as _search
from powergrad_optax.experiments._trial.problem import Problem, Traced
from powergrad_optax.experiments._trial.training import CONFIRM, TUNE, Record, Run

FORMAT_VERSION = 1
_PIECE = re.compile(
    rf"optimizer(\d+)-({TUNE}|{CONFIRM})-seed(\d+)-(?:rate(-?\d+)|scout)"
)


def save_run(folder: Folder, names: list[str], run: Run, record: Record) -> None:
    checkpoints.save_piece(folder, _name(names, run), record._asdict())


def load_run(folder: Folder, names: list[str], run: Run) -> Record | None:
    if (piece := checkpoints.load_piece(folder, _name(names, run))) is None:
        return None
    return Record._make(
        x if x.ndim else x.item() for x in (piece[k] for k in Record._fields)
    )


def open_checkpoint(
    folder: Folder,
    problem: Problem,
    traced: Traced,
    workers: Workers,
    make: Callable[[Run], Record],
) -> None:
    """Claims a new folder, or refuses one that is not this trial's."""
    names = list(traced.optimizers)
    settings = {
        "optimizers": names,
        "steps": problem.steps,
        "batch_size": problem.batch_size,
        "seed": problem.seed,
        "metrics": traced.metric_names,
        "parameters": digest(*(f"{x.dtype}{x.shape}" for x in traced.init.result[0])),
    }
    evidence = _find_evidence(problem, traced)
    manifest = checkpoints.read_manifest(folder, settings)
    if manifest is None:
        checkpoints.write_manifest(
            folder, workers.platform, settings=settings, evidence=evidence
        )
    elif doubt := checkpoints.find_doubt(folder, manifest, evidence, workers.platform):
        saved = _load_all(folder, names)
        for name in names:
            _check_again(
                folder, {r: x for r, x in saved.items() if r.optimizer == name}, make
            )
        warnings.warn(
            f"The checkpoint {folder.path} cannot be proved to be this trial's:"
            f" {doubt}. It is resumed, because saved runs came out the same again.",
            stacklevel=4,
        )
        # From now on it may hold runs of both versions of the functions.
        checkpoints.write_manifest(
            folder, workers.platform, settings=settings, evidence=evidence, doubt=doubt
        )


def _find_evidence(problem: Problem, traced: Traced) -> dict[str, Any]:
    evidence = {"the trial": checkpoints.evidence([], jax.tree.leaves(problem.data))}
    evidence |= {k: checkpoints.evidence(x) for k, x in traced.functions().items()}
    # A schedule that runs on the host is known only by its values.
    places = range(_search.LOWEST, _search.HIGHEST + 1, _search.DECADE)
    rates = (digest_array(traced.rate(_search.rate_at(place))) for place in places)
    return evidence | {
        "the schedule": checkpoints.evidence([]) | {"code": digest(*rates)}
    }


def _check_again(
    folder: Folder, saved: dict[Run, Record], make: Callable[[Run], Record]
) -> None:
    """Makes some of one optimizer's saved runs again, and compares them.

    Near the best rate, training may magnify another version's rounding without limit.
    So the witness is the run at the lowest rate that got somewhere.
    """
    scouts = [run for run in saved if run.place is None]
    tuned = sorted(run for run in saved if run.stage == TUNE and run.place is not None)
    start = saved[scouts[0]].value if scouts else math.nan
    best = min((saved[run].value for run in tuned), default=math.nan)
    moved = [run for run in tuned if saved[run].value <= start - (start - best) / 10]
    size = abs(start) if math.isfinite(start) else 0.0

    def agree(old: Any, new: Any, size: float) -> bool:
        return np.allclose(old, new, 1e-3, 1e-6 * size, equal_nan=True)

    witnesses = sorted(moved or tuned, key=lambda run: run.place or 0)[:1] or scouts[:1]
    for run in witnesses:
        old, new = saved[run], make(run)
        if not agree(
            np.hstack([old.value, old.place, old.curve]),
            np.hstack([new.value, new.place, new.curve]),
            size,
        ):
            raise folder.from_another(
                f"a saved run of optimizers[{run.optimizer!r}] gives other values now,"
                " so that, the loss, init, evaluate or the schedule has changed"
            )
    for run in [r for r, x in saved.items() if r.stage == CONFIRM and x.metrics.size][
        :1
    ]:
        old, new = saved[run], make(run)
        if old.value == new.value and not agree(old.metrics, new.metrics, 0.0):
            raise folder.from_another("metrics has changed")


def _load_all(folder: Folder, names: list[str]) -> dict[Run, Record]:
    found = (_PIECE.fullmatch(path.stem) for path in sorted(folder.path.glob("*.npz")))
    runs = [
        Run(names[int(x[1])], x[2], int(x[3]), None if x[4] is None else int(x[4]))
        for x in found
        if x
    ]
    return {run: x for run in runs if (x := load_run(folder, names, run))}


def _name(names: list[str], run: Run) -> str:
    rate = "scout" if run.place is None else f"rate{run.place}"
    return f"optimizer{names.index(run.optimizer)}-{run.stage}-seed{run.seed}-{rate}"
