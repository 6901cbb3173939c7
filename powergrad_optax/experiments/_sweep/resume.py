"""Decides whether a checkpoint belongs to the sweep at hand, and reads it."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from powergrad_optax.experiments._runs import checkpoints
from powergrad_optax.experiments._runs.checkpoints import Folder
from powergrad_optax.experiments._runs.identity import digest
from powergrad_optax.experiments._sweep import chunks, recheck
from powergrad_optax.experiments._sweep.plan import Plan, prepare
from powergrad_optax.experiments._sweep.results import Columns

FORMAT_VERSION = 2
# How many saved runs of each program are computed again if its code cannot vouch for
# them. After an upgrade that happens once; with a host callback, on every resume.
_AFTER_UPGRADE, _EVERY_TIME = 4096, 256


def open_checkpoint(
    folder: Folder, plan: Plan, described: dict[str, Any], columns: Columns
) -> tuple[Plan, set[int], dict[int, Callable[[], Any]]]:
    """Claims a new folder, or checks an old one and reads its chunks into `columns`.

    Returns:
        The plan with the folder's chunk size, the chunks that were read, and what
        `prepare` gave for each job.
    """
    settings, platform = _describe(plan, described), plan.workers.platform
    manifest = checkpoints.read_manifest(folder)
    evidence, doubt = _evidence(plan), None
    if manifest:
        checkpoints.require_settings(folder, manifest["settings"], settings)
        size = manifest.get("chunk_size")
        if not isinstance(size, int) or size < 1 or "samples" not in manifest:
            raise folder.damaged()
        plan = plan._replace(chunk_size=size)
        doubt = "an earlier release wrote it"
        if manifest["format_version"] > 1:
            doubt = checkpoints.find_doubt(folder, manifest, evidence, platform)
    executables = {i: prepare(plan, job) for i, job in enumerate(plan.jobs)}

    def claim(doubt: str | None) -> None:
        checkpoints.write_manifest(
            folder,
            platform,
            settings=settings,
            chunk_size=plan.chunk_size,
            evidence=evidence,
            samples=recheck.first_steps(plan, executables),
            doubt=doubt,
        )

    if not manifest:
        claim(None)
        return plan, set(), executables
    saved = _read_chunks(folder, plan, columns)
    if doubt:
        is_upgrade = any(
            manifest["evidence"][name]["code"] != evidence[name]["code"]
            for name in evidence
            if manifest["format_version"] > 1
        )
        runs = _runs_by_job(plan, saved)
        most = _AFTER_UPGRADE if is_upgrade else _EVERY_TIME
        picked = {
            job: recheck.pick(plan, job, each, columns, most, all_if_few=is_upgrade)
            for job, each in runs.items()
        }
        if changed := recheck.find_change(
            plan, executables, manifest, columns, runs, picked
        ):
            raise folder.from_another(changed)
        checked, total = (sum(map(len, x.values())) for x in (picked, runs))
        if is_upgrade:  # New chunks must not pass for the work of the old functions.
            claim(doubt if checked < total else None)
        is_complete = all(each["is_complete"] for each in evidence.values())
        if checked < total or not (is_upgrade and is_complete):
            warnings.warn(
                f"The checkpoint {folder.path} can only be checked by sampling, since"
                f" {doubt}. {checked:,} of its {total:,} saved runs were computed again"
                " and agree. If your functions have changed, name a new folder.",
                stacklevel=3,
            )
    return plan, saved, executables


def _describe(plan: Plan, described: dict[str, Any]) -> dict[str, Any]:
    problem = plan.problem
    data = digest(*(leaf.tobytes() for leaf in jax.tree.leaves(problem.points)))
    return described | {
        "starts": f"{problem.starts} points with digest {data}",
        "record_at": problem.settings.record_at.tolist(),
        "record_paths": problem.settings.record_paths,
        # Chunks are numbered job by job.
        "cells": digest(str([job.group.cells.tolist() for job in plan.jobs])),
    }


def _evidence(plan: Plan) -> dict[str, Any]:
    parts = {"objective": [plan.objective.value_and_grad]}
    for job in plan.jobs:
        name = f"optimizers[{job.group.name!r}]"
        parts.setdefault(name, []).extend(filter(None, job.group.optimizer))
    args = {"the objective's args": checkpoints.evidence([], plan.problem.args)}
    return args | {name: checkpoints.evidence(each) for name, each in parts.items()}


def _read_chunks(folder: Folder, plan: Plan, columns: Columns) -> set[int]:
    saved = set()
    for index, (job, runs) in enumerate(chunks.list_chunks(plan)):
        name = chunks.chunk_name(index)
        if (chunk := checkpoints.load_piece(folder, name)) is None:
            continue
        shapes = {key: (len(runs), *x.shape[1:]) for key, x in columns.items()}
        if {key: x.shape for key, x in chunk.items()} != shapes:
            raise folder.refusal(f"its {name}.npz holds other runs than this sweep's")
        chunks.store(columns, chunks.rows_of(plan, job, runs), chunk)
        saved.add(index)
    return saved


def _runs_by_job(plan: Plan, saved: set[int]) -> dict[int, np.ndarray]:
    found: dict[int, list[range]] = {}
    for index, (job, runs) in enumerate(chunks.list_chunks(plan)):
        if index in saved:
            found.setdefault(job, []).append(runs)
    return {job: np.concatenate(each) for job, each in found.items()}
