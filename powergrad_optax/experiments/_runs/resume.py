"""The one rule by which a sweep or a trial accepts the functions of a checkpoint.

Equal digests resume. Other data, other code under the same versions, or a difference
in the first steps of saved runs is refused. The rest resumes with a warning.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from powergrad_optax.experiments._runs import checkpoints, notes
from powergrad_optax.experiments._runs.checkpoints import Folder
from powergrad_optax.experiments._runs.evidence import Evidence

# What rounding may change: of a value, and of how far a run's value has fallen.
_TOLERANCE, _SHARE_OF_PROGRESS = 1e-3, 1e-4


class FirstSteps(NamedTuple):
    """Early values of some runs, as they were saved and as they are now."""

    source: str  # What has changed if they differ.
    saved: Any
    now: Any
    curves: Any = None  # Each run's values up to `now`, if some may be chaotic.


def find_doubt(
    folder: Folder, manifest: dict[str, Any], found: dict[str, Evidence], platform: str
) -> str | None:
    """Why the digests prove nothing, if so. It refuses those that prove a change."""
    is_upgraded = manifest.get("environment") != checkpoints.environment(platform)
    is_old = manifest["format_version"] < folder.format_version
    doubt = "an earlier release wrote it" if is_old else manifest.get("doubt")
    for name, now in found.items():
        saved = manifest.get("evidence", {}).get(name)
        if not isinstance(saved, dict) or saved.keys() != now.keys():
            raise folder.damaged()
        if saved["data"] != now["data"]:
            raise folder.from_another(f"the data of {name} has changed")
        if saved["code"] != now["code"]:
            if not is_upgraded:
                raise folder.from_another(f"{name} has changed")
            doubt = "other versions or devices wrote it"
        elif not (saved["is_complete"] and now["is_complete"]):
            doubt = doubt or f"{name} runs a host callback or other code that JAX hides"
    return doubt


def require_first_steps(
    folder: Folder, doubt: str, repeated: Iterable[FirstSteps], eps: float
) -> None:
    """Refuses the folder, or warns. `eps` is the precision of the parameters."""
    for steps in repeated:
        if differ(steps, eps):
            raise folder.from_another(
                f"{steps.source} has changed, and saved runs begin otherwise now"
            )
    notes.warn(
        f"The checkpoint {folder.path} cannot be proved to be this {folder.kind}'s,"
        f" since {doubt}. It is resumed, because sampling the first steps of its runs"
        " shows no change. If your functions have changed, name a new folder."
    )


@np.errstate(invalid="ignore", over="ignore")
def differ(steps: FirstSteps, eps: float) -> bool:
    saved, now = np.array(steps.saved, float), np.array(steps.now, float)
    if saved.shape != now.shape:
        return True
    if steps.curves is None:
        tolerance, sizes = max(_TOLERANCE, 4 * eps), abs(now[np.isfinite(now)])
        # A value near 0 is only as exact as the terms that cancel in it.
        floor = tolerance * np.median(sizes) if sizes.size else 0
        return not np.allclose(saved, now, tolerance, floor, equal_nan=True)
    start = steps.curves[:, 0]
    progress, rounding = start - np.fmin(saved, now), 16 * min(eps, 1e-3) * abs(start)
    is_other = abs(saved - now) > rounding + _SHARE_OF_PROGRESS * progress
    has_fallen = progress > 10 * rounding
    is_steady = has_fallen & (np.diff(steps.curves) <= 0).all(axis=1)
    # At a high rate, rounding soon changes most runs. But it changes few that fall at
    # every step, and it does not move nearly all in one direction.
    shift = np.sign(now - saved)[is_other & has_fallen].sum()
    return bool(
        is_other[is_steady].sum() > is_steady.sum() / 2
        or abs(shift) > 0.8 * has_fallen.sum()
    )
