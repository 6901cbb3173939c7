"""Turns what earlier releases stored into today's formats, in memory.

No other module knows of an old format.
"""

import itertools
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from powergrad_optax.experiments._runs.evidence import digest_layout

RESULT_VERSIONS = {"sweep": 2, "trial": 2}
CHECKPOINT_VERSIONS = {"sweep": 4, "trial": 2}

_LATTICE_NAME = re.compile(
    r"(optimizer\d+)-(tune|confirm)-seed(\d+)-(?:scout|rate(-?\d+))"
)


def sweep_result(result: xr.Dataset) -> xr.Dataset:
    """Format 1 had its steps only as an attribute, which merging does not keep."""
    if "step_limit" in result or "steps_to_converge" not in result:
        return result
    taken, steps = result["steps_to_converge"], result.attrs.get("steps", math.inf)
    limits = taken.copy(data=np.broadcast_to(steps, taken.shape))
    return result.assign(step_limit=limits).assign_attrs(format_version=2)


def trial_result(result: xr.Dataset) -> xr.Dataset:
    """Format 1 named no faults, and early results of format 2 lack `has_valley`."""

    def each(value: Any) -> xr.DataArray:
        return xr.full_like(result["learning_rate"], value, np.asarray(value).dtype)

    if "has_valley" not in result:
        result = result.assign(has_valley=each(True))
    if result.attrs["format_version"] > 1:
        return result
    untrained = "did not improve on the initial parameters at any rate."
    faults = xr.where(result["has_trained"], "", untrained)
    return result.assign(
        fault=faults.where(result["learning_rate"] > 0, "diverged at every rate."),
        stopped_by=each(""),
        cut_short=each(False),
        is_rival=each(False),
    ).assign_attrs(maximize=0, max_runs=0, withheld=0, format_version=2)


def manifest(kind: str, saved: dict[str, Any]) -> dict[str, Any]:
    """Of the earliest digests, only those of the user's arrays are like today's."""
    version, evidence = saved["format_version"], dict(saved.get("evidence", {}))
    saved = {k: x for k, x in saved.items() if k not in ("code", "samples", "doubt")}
    if (kind, version) in (("sweep", 2), ("trial", 1)):
        name = "the objective's args" if kind == "sweep" else "the trial"
        evidence = {name: evidence[name]}
    if (kind, version) == ("trial", 1):
        rates = [None] * len(saved["settings"]["optimizers"])
        added = {"function": "trial", "learning_rate": rates, "maximize": False}
        saved |= {"settings": saved["settings"] | added, "reads_format_1": True}
    return saved | {"evidence": evidence}


def trial_pieces(
    manifest: dict[str, Any], name: str, piece: dict[str, Any]
) -> Iterator[tuple[str, dict[str, Any]]]:
    """What a file stands for. Format 1 put rates on a lattice, 128 to a decade."""

    def rate_at(place: Any) -> float:
        return float(f"{10 ** (int(place) / 128):.3g}")

    if not (match := _LATTICE_NAME.fullmatch(name)):
        yield name, piece
        return
    if not manifest.get("reads_format_1"):  # Its runs have been made afresh.
        return
    optimizer, stage, seed, place = match.groups()
    names = manifest["settings"]["metrics"]
    piece = {
        "cost": piece["value"],
        "seconds_per_step": piece["seconds_per_step"],
        "curve": piece["curve"],
        "metric_names": names,
        "metrics": piece["metrics"] or [math.nan] * len(names),
        "guess": rate_at(piece["place"]),
    }
    if place is None:
        yield f"{optimizer}-scout-seed0-at0.0", piece
        return
    for each in ["final"] if stage == "confirm" else ["search", "round"]:
        yield f"{optimizer}-{each}-seed{seed}-at{rate_at(place)}", piece


def sweep_layout(
    settings: dict[str, Any], layout: list[np.ndarray]
) -> list[np.ndarray]:
    """The lists of cells that the saved chunks were cut from. `layout` is today's.

    Formats 1 and 2 traced a grid's whole numbers where a factory could take that, and
    so cut their chunks across them. A manifest has only the digest of its layout.
    """
    if digest_layout(layout) == settings.get("cells"):
        return layout
    values = [settings[f"{key} values"] for key in settings["dimensions"]]
    index = np.indices([len(x) for x in values]).reshape(len(values), -1)
    whole = [i for i, x in enumerate(values) if len(x) > 1 and type(x[0]) is int]

    def ways_to_cut(optimizer: int) -> Iterator[list[np.ndarray]]:
        group = next(x for x in layout if index[0, x[0]] == optimizer)
        fixed = {i for i, x in enumerate(index[:, group]) if (x == x[0]).all()}
        cells = np.flatnonzero(index[0] == optimizer)
        for count in range(len(whole), -1, -1):
            for traced in itertools.combinations(whole, count):
                keys = index[sorted(fixed.difference(traced))][:, cells].T
                yield [cells[(keys == x).all(1)] for x in np.unique(keys, axis=0)]

    for ways in itertools.product(*map(ways_to_cut, range(len(values[0])))):
        if digest_layout(found := [*itertools.chain(*ways)]) == settings.get("cells"):
            return found
    return layout
