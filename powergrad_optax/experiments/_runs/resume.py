"""The one rule by which `sweep`, `trial` and `trial_loop` accept a checkpoint.

1. Other settings or data are refused.
2. Under the same versions, equal digests of the code resume, and others are refused.
3. Otherwise the digests show nothing. Saved runs are made again, and must agree.
4. `trust_checkpoint=True` skips the third step.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from powergrad_optax.experiments._runs import checkpoints
from powergrad_optax.experiments._runs.checkpoints import Folder
from powergrad_optax.experiments._runs.evidence import Evidence

_TOLERANCE = 1e-3


class Repeat(NamedTuple):
    """Some of one optimizer's runs, as they were saved and as they come out now."""

    optimizer: str
    pieces: list[str]  # The names of all its saved pieces.
    # Pairs of arrays by name, with a row for each number or point. There are none if
    # every saved run diverged, since such a run proves nothing.
    pairs: Mapping[str, tuple[Any, Any]]
    eps: float = 0.0  # Of the dtype in which they were computed.


def require_settings(
    folder: Folder, saved: dict[str, Any], settings: dict[str, Any]
) -> None:
    if differences := [
        f"{key} is {saved.get(key)} there and {settings.get(key)} here"
        for key in saved | settings
        if saved.get(key) != settings.get(key)
    ]:
        raise folder.from_another("; ".join(differences))


def require_functions(
    folder: Folder,
    manifest: dict[str, Any],
    found: dict[str, Evidence],
    device: str,
    repeat: Callable[[], Iterable[Repeat]],
) -> list[str]:
    """Refuses a folder of other functions. It returns the pieces to make afresh."""
    if _is_proved(folder, manifest, found, device) or folder.is_trusted:
        return []
    unproved = []
    for each in repeat():
        _require_agreement(folder, each)
        unproved += [] if each.pairs else each.pieces
    return unproved


def _is_proved(
    folder: Folder, manifest: dict[str, Any], found: dict[str, Evidence], device: str
) -> bool:
    """`found` is empty for a loop of the user's, which has no digests."""
    is_upgraded = manifest.get("environment") != checkpoints.environment(device)
    is_proved = bool(found) and not is_upgraded
    for name, now in found.items():
        # An appended optimizer has no digest yet, and an old format lacks some.
        if (saved := manifest["evidence"].get(name)) is None:
            continue
        if not isinstance(saved, dict) or saved.keys() != now.keys():
            raise folder.damaged()
        if saved["data"] != now["data"]:
            raise folder.from_another(f"the data of {name} has changed")
        if saved["code"] != now["code"] and not is_upgraded:
            raise folder.from_another(f"{name} has changed")
        is_proved = is_proved and saved["is_complete"] and now["is_complete"]
    return is_proved


def _require_agreement(folder: Folder, repeat: Repeat) -> None:
    for name, pair in repeat.pairs.items():
        for saved, now in differences(*pair, repeat.eps):
            raise ValueError(
                f"Cannot use the checkpoint {folder.path}: a saved run of"
                f" {repeat.optimizer!r} has the {name} {saved:.6g}, but gives"
                f" {now:.6g} when it is made again. If your functions have changed,"
                " name a new folder. If the runs are chaotic or do not repeat, or if an"
                " upgrade changed them, pass trust_checkpoint=True to use them as they"
                " are."
            )


@np.errstate(invalid="ignore", over="ignore")
def differences(saved: Any, now: Any, eps: float) -> list[tuple[float, float]]:
    """The pairs of numbers that disagree, from two arrays of a `Repeat`."""
    saved, now = (np.array(x, float, ndmin=1) for x in (saved, now))
    # A point's coordinates are only as exact as its largest one.
    size = abs(saved) if saved.ndim == 1 else abs(saved).max(1, keepdims=True)
    is_close = np.isfinite(saved) & (
        abs(now - saved) <= max(_TOLERANCE, 4 * eps) * size
    )
    differs = ~(is_close | (now == saved) | (np.isnan(now) & np.isnan(saved)))
    return list(zip(saved[differs], now[differs], strict=True))
