"""Decides whether a checkpoint belongs to the sweep at hand, and reads it."""

import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax.experiments._runs import checkpoints, devices, evidence, resume
from powergrad_optax.experiments._runs.checkpoints import Folder, Save
from powergrad_optax.experiments._runs.evidence import Evidence, digest
from powergrad_optax.experiments._runs.resume import FirstSteps
from powergrad_optax.experiments._sweep import chunks
from powergrad_optax.experiments._sweep.engine import run_rows
from powergrad_optax.experiments._sweep.groups import make_groups
from powergrad_optax.experiments._sweep.plan import Plan, Settings, prepare
from powergrad_optax.experiments._sweep.program import batched
from powergrad_optax.experiments._sweep.results import Columns, store

FORMAT_VERSION = 3
_ARGS = "the objective's args"
_SAMPLED_RUNS, _SAMPLED_STEPS = 64, 20


def open_checkpoint(
    folder: Folder, plan: Plan, described: dict[str, Any], columns: Columns
) -> tuple[Plan, set[str], Save]:
    """Checks a folder, and reads its chunks into `columns`.

    Returns:
        The plan with the folder's chunks, the names of those that were read, and a
        function that saves another.
    """
    if manifest := checkpoints.read_manifest(folder):
        plan = _adopt_chunks(folder, manifest, plan, described)
    for number in range(len(plan.jobs)):
        prepare(plan, number)
    found, platform, doubt = _find_evidence(plan), plan.workers.platform, None
    saved = _read_chunks(folder, plan, columns) if manifest else set()
    if manifest:
        # Format 2's digests of functions are of another kind. Format 1 has none at all.
        known = {1: {}, 2: {_ARGS: found[_ARGS]}}.get(manifest["format_version"], found)
        if doubt := resume.find_doubt(folder, manifest, known, platform):
            leaves = jax.tree.leaves(plan.problem.points)
            eps = max(float(jnp.finfo(x.dtype).eps) for x in leaves)
            resume.require_first_steps(folder, doubt, _repeat(plan, manifest), eps)
    save = checkpoints.writer(
        folder,
        manifest,
        platform,
        settings=_describe(plan, described),
        chunk_size=plan.chunk_size,
        evidence=found,
        samples=manifest["samples"] if manifest and not doubt else _sample(plan),
        doubt=doubt,  # From now on it may hold runs of two versions of the functions.
    )
    return plan, saved, save


def _adopt_chunks(
    folder: Folder, manifest: dict[str, Any], plan: Plan, described: dict[str, Any]
) -> Plan:
    saved, size = _without_addresses(manifest["settings"]), manifest.get("chunk_size")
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


def _describe(plan: Plan, described: dict[str, Any]) -> dict[str, Any]:
    problem = plan.problem
    data = digest(*(leaf.tobytes() for leaf in jax.tree.leaves(problem.points)))
    return _without_addresses(described) | {
        "starts": f"{problem.starts} points with digest {data}",
        "record_at": problem.settings.record_at.tolist(),
        "record_paths": problem.settings.record_paths,
        "cells": digest(str([cells.tolist() for cells in plan.layout])),
    }


def _without_addresses(settings: dict[str, Any]) -> dict[str, Any]:
    """The label of an object in the grid may say where this process keeps it."""

    def strip(x: Any) -> Any:
        return re.sub(r" at 0x[0-9a-fA-F]+", "", x) if isinstance(x, str) else x

    return settings | jax.tree.map(strip, settings)


def _find_evidence(plan: Plan) -> dict[str, Evidence]:
    parts = {"objective": [plan.objective.value_and_grad]}
    for job in plan.jobs:
        parts.setdefault(f"optimizers[{job.group.name!r}]", []).extend(job.group.rule)
    found = {_ARGS: evidence.of_data(plan.problem.args)}
    with devices.placed(plan.workers):
        for name, each in parts.items():
            found[name] = evidence.of_traces(map(batched, each), plan.workers.platform)
    return found


def _read_chunks(folder: Folder, plan: Plan, columns: Columns) -> set[str]:
    saved = set()
    for chunk in chunks.list_chunks(plan):
        if (piece := checkpoints.load_piece(folder, chunk.name)) is None:
            continue
        shapes = {key: (len(chunk.runs), *x.shape[1:]) for key, x in columns.items()}
        if {key: x.shape for key, x in piece.items()} != shapes:
            raise folder.refusal(
                f"its {chunk.name}.npz holds other runs than this sweep's"
            )
        saved.add(chunk.name)
        store(columns, chunks.rows_of(plan, chunk), piece)
    return saved


def _sample(plan: Plan) -> dict[str, list[float]]:
    """The first optimizer's values at the start, and every one's after a few steps."""
    samples: dict[str, list[float]] = {}
    for name, values in _first_steps(plan, FORMAT_VERSION):
        samples.setdefault("objective", values[:, 0].tolist())
        samples[name] = values[:, -1].tolist()
    return samples


def _repeat(plan: Plan, manifest: dict[str, Any]) -> Iterator[FirstSteps]:
    saved = manifest["samples"]
    for i, (name, now) in enumerate(_first_steps(plan, manifest["format_version"])):
        if i == 0:
            yield FirstSteps("objective", saved.get("objective"), now[:, 0])
        source = f"the objective or {name}"
        yield FirstSteps(source, saved.get(name), now[:, -1], curves=now)


def _first_steps(plan: Plan, version: int) -> Iterator[tuple[str, np.ndarray]]:
    """Each optimizer's first runs, with their values over a few steps."""
    problem = plan.problem
    steps, target = min(problem.settings.steps, _SAMPLED_STEPS), problem.settings.target
    if version == 1:
        steps, target = 3, -np.inf
    settings = Settings(steps, target, np.arange(steps + 1))
    brief = plan._replace(problem=problem._replace(settings=settings))
    firsts = [chunk for chunk in chunks.list_chunks(plan) if chunk.runs.start == 0]
    names = {job.group.cells[0]: job.group.name for job in plan.jobs}
    for name in problem.optimizers:
        own = [chunk for chunk in firsts if names[chunk.cells[0]] == name]
        rows = np.concatenate([chunks.rows_of(plan, x)[:_SAMPLED_RUNS] for x in own])
        yield f"optimizers[{name!r}]", run_rows(brief, rows)["value"]
