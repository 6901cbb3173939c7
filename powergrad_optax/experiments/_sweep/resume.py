"""Decides whether a checkpoint belongs to the sweep at hand, and reads it."""

import warnings
from typing import Any

import jax
import numpy as np

from powergrad_optax.experiments._runs import checkpoints, devices, evidence
from powergrad_optax.experiments._runs.checkpoints import Folder
from powergrad_optax.experiments._runs.evidence import Evidence, digest
from powergrad_optax.experiments._sweep import chunks, recheck
from powergrad_optax.experiments._sweep.groups import make_groups
from powergrad_optax.experiments._sweep.plan import Plan, prepare
from powergrad_optax.experiments._sweep.program import batched
from powergrad_optax.experiments._sweep.results import Columns, store

FORMAT_VERSION = 3
_ARGS = "the objective's args"


def open_checkpoint(
    folder: Folder, plan: Plan, described: dict[str, Any], columns: Columns
) -> tuple[Plan, set[str]]:
    """Claims a new folder, or checks an old one and reads its chunks into `columns`.

    Returns:
        The plan with the folder's chunks, and the names of those that were read.
    """
    if manifest := checkpoints.read_manifest(folder):
        plan = _adopt_chunks(folder, manifest, plan, described)
    for number in range(len(plan.jobs)):
        prepare(plan, number)
    found = _find_evidence(plan)
    if not manifest:
        _claim(folder, plan, described, found, None)
        return plan, set()

    version, platform = manifest["format_version"], plan.workers.platform
    if version == FORMAT_VERSION:
        doubt = evidence.find_doubt(folder, manifest, found, platform)
        old = manifest["evidence"]
        is_upgrade = any(old[name]["code"] != x["code"] for name, x in found.items())
    else:  # Its digests of functions are of another kind. Format 1 has none at all.
        doubt, is_upgrade = "an earlier release wrote it", version > 1
        if version > 1:
            evidence.find_doubt(folder, manifest, {_ARGS: found[_ARGS]}, platform)
    saved = _read_chunks(folder, plan, columns)
    if not doubt:
        return plan, set(saved)

    rows = np.concatenate([np.zeros(0, int), *saved.values()])
    picked = recheck.pick(plan, rows, columns, is_upgrade)
    if changed := recheck.find_change(plan, manifest, columns, rows, picked):
        raise folder.from_another(changed)
    is_sampled = len(picked) < len(rows)
    if is_upgrade:  # New chunks must not pass for the work of the old functions.
        _claim(folder, plan, described, found, doubt if is_sampled else None)
    is_complete = all(each["is_complete"] for each in found.values())
    if is_sampled or not (is_upgrade and is_complete):
        warnings.warn(
            f"The checkpoint {folder.path} can only be checked by sampling, since"
            f" {doubt}. {len(picked):,} of its {len(rows):,} saved runs were computed"
            " again and agree. If your functions have changed, name a new folder.",
            stacklevel=3,
        )
    return plan, set(saved)


def _adopt_chunks(
    folder: Folder, manifest: dict[str, Any], plan: Plan, described: dict[str, Any]
) -> Plan:
    saved, size = manifest["settings"], manifest.get("chunk_size")
    if saved.get("cells") != _describe(plan, described)["cells"]:
        # Formats 1 and 2 traced whole numbers, and so cut their chunks across them.
        problem = plan.problem
        with devices.placed(plan.workers):
            groups = make_groups(
                plan.objective, problem.optimizers, problem.grid, False, kinds="if"
            )
        plan = plan._replace(layout=[group.cells for group in groups])
    checkpoints.require_settings(folder, saved, _describe(plan, described))
    if not isinstance(size, int) or size < 1 or "samples" not in manifest:
        raise folder.damaged()
    return plan._replace(chunk_size=size)


def _claim(
    folder: Folder,
    plan: Plan,
    described: dict[str, Any],
    found: dict[str, Evidence],
    doubt: str | None,
) -> None:
    checkpoints.write_manifest(
        folder,
        plan.workers.platform,
        settings=_describe(plan, described),
        chunk_size=plan.chunk_size,
        evidence=found,
        samples=recheck.first_steps(plan),
        doubt=doubt,
    )


def _describe(plan: Plan, described: dict[str, Any]) -> dict[str, Any]:
    problem = plan.problem
    data = digest(*(leaf.tobytes() for leaf in jax.tree.leaves(problem.points)))
    return described | {
        "starts": f"{problem.starts} points with digest {data}",
        "record_at": problem.settings.record_at.tolist(),
        "record_paths": problem.settings.record_paths,
        "cells": digest(str([cells.tolist() for cells in plan.layout])),
    }


def _find_evidence(plan: Plan) -> dict[str, Evidence]:
    parts = {"objective": [plan.objective.value_and_grad]}
    for job in plan.jobs:
        parts.setdefault(f"optimizers[{job.group.name!r}]", []).extend(job.group.rule)
    found = {_ARGS: evidence.of_data(plan.problem.args)}
    with devices.placed(plan.workers):
        for name, each in parts.items():
            found[name] = evidence.of_traces(map(batched, each), plan.workers.platform)
    return found


def _read_chunks(folder: Folder, plan: Plan, columns: Columns) -> dict[str, np.ndarray]:
    """Returns the rows of each chunk that it found."""
    saved = {}
    for chunk in chunks.list_chunks(plan):
        if (piece := checkpoints.load_piece(folder, chunk.name)) is None:
            continue
        shapes = {key: (len(chunk.runs), *x.shape[1:]) for key, x in columns.items()}
        if {key: x.shape for key, x in piece.items()} != shapes:
            raise folder.refusal(
                f"its {chunk.name}.npz holds other runs than this sweep's"
            )
        saved[chunk.name] = chunks.rows_of(plan, chunk)
        store(columns, saved[chunk.name], piece)
    return saved
