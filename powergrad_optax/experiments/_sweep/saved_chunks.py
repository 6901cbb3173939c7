"""A sweep's checkpoint: a manifest, and a file for each finished chunk."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax.experiments._runs import (
    checkpoints,
    devices,
    evidence,
    migrations,
    resume,
)
from powergrad_optax.experiments._runs.checkpoints import Folder, Save
from powergrad_optax.experiments._runs.evidence import Evidence, digest
from powergrad_optax.experiments._sweep import chunks
from powergrad_optax.experiments._sweep.chunks import Chunk
from powergrad_optax.experiments._sweep.engine import run_rows
from powergrad_optax.experiments._sweep.plan import Plan, prepare
from powergrad_optax.experiments._sweep.program import batched
from powergrad_optax.experiments._sweep.results import DIVERGED, Columns, store

_REPEATED = 3  # Runs of each outcome, in each cell of the grid.


class Opened(NamedTuple):
    plan: Plan  # With the folder's chunks.
    saved: frozenset[str] = frozenset()  # The chunks that need not run.
    unproved: tuple[str, ...] = ()  # Saved chunks that must be made afresh.
    save: Save | None = None


def open_folder(plan: Plan, columns: Columns) -> Opened:
    """Checks the request's folder, if any, and reads its chunks into `columns`."""
    if (folder := plan.request.folder) is None:
        return Opened(plan)
    if manifest := checkpoints.read_manifest(folder):
        plan = _adopt_chunks(folder, manifest, plan)
    for number in range(len(plan.jobs)):
        prepare(plan, number)
    found, device = _find_evidence(plan), plan.workers.device_kind
    read, unproved = [], []
    if manifest:
        read = list(_read_chunks(folder, plan, columns))
        unproved = resume.require_functions(
            folder, manifest, found, device, lambda: _repeat(plan, read, columns)
        )
    save = checkpoints.writer(
        folder,
        manifest,
        device,
        settings=_describe(plan),
        chunk_size=plan.chunk_size,
        evidence=found,
    )
    saved = frozenset(chunk.name for chunk in read).difference(unproved)
    return Opened(plan, saved, tuple(unproved), save)


def _adopt_chunks(folder: Folder, manifest: dict[str, Any], plan: Plan) -> Plan:
    saved, size = _without_addresses(manifest["settings"]), manifest.get("chunk_size")
    ours = _describe(plan) | {"cells": saved.get("cells")}
    resume.require_settings(folder, saved, ours)
    plan = plan._replace(layout=migrations.sweep_layout(saved, plan.layout))
    if evidence.digest_layout(plan.layout) != saved.get("cells"):
        raise folder.from_another("an optimizer takes the grid's values in another way")
    if not isinstance(size, int) or size < 1:
        raise folder.damaged()
    return plan._replace(chunk_size=size)


def _describe(plan: Plan) -> dict[str, Any]:
    request, labels = plan.request, plan.request.labels
    described = request.attrs | {"dimensions": list(labels)}
    described |= {f"{key} values": x.tolist() for key, x in labels.items()}
    data = digest(*(leaf.tobytes() for leaf in jax.tree.leaves(request.points)))
    return _without_addresses(described) | {
        "starts": f"{request.starts} points with digest {data}",
        "record_at": request.record_at.tolist(),
        "record_paths": request.record_paths,
        "cells": evidence.digest_layout(plan.layout),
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
    found = {"the objective's args": evidence.of_data(plan.request.args)}
    with devices.placed(plan.workers):
        for name, each in parts.items():
            found[name] = evidence.of_traces(map(batched, each), plan.workers.platform)
    return found


def _read_chunks(folder: Folder, plan: Plan, columns: Columns) -> Iterator[Chunk]:
    for chunk in chunks.list_chunks(plan):
        if (piece := checkpoints.load_piece(folder, chunk.name)) is None:
            continue
        shapes = {key: (len(chunk.runs), *x.shape[1:]) for key, x in columns.items()}
        if {key: x.shape for key, x in piece.items()} != shapes:
            raise folder.refusal(
                f"its {chunk.name}.npz holds other runs than this sweep's"
            )
        store(columns, chunks.rows_of(plan, chunk), piece)
        yield chunk


def _repeat(plan: Plan, read: list[Chunk], columns: Columns) -> Iterator[resume.Repeat]:
    names = {cell: job.group.name for job in plan.jobs for cell in job.group.cells}
    eps = max(jnp.finfo(x.dtype).eps for x in jax.tree.leaves(plan.request.points))
    for name in dict.fromkeys(names[chunk.cells[0]] for chunk in read):
        own = [chunk for chunk in read if names[chunk.cells[0]] == name]
        rows = np.concatenate([chunks.rows_of(plan, chunk) for chunk in own])
        rows = _sample(rows, rows // plan.request.starts, columns["outcome"][rows])
        saved, pairs = {key: x[rows] for key, x in columns.items()}, {}
        if (saved["outcome"] != DIVERGED).any():
            pairs = dict(_pair(saved, run_rows(plan, rows)))
        yield resume.Repeat(name, [chunk.name for chunk in own], pairs, float(eps))


def _sample(rows: np.ndarray, cells: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    kinds = 3 * cells + outcomes
    order = np.argsort(kinds, kind="stable")
    place = np.arange(len(rows)) - np.searchsorted(kinds[order], kinds[order])
    return rows[order[place < _REPEATED]]


def _pair(saved: Columns, now: Columns) -> Iterator[tuple[str, tuple[Any, Any]]]:
    """A run that diverged must only do so again."""
    is_sound = saved["outcome"] != DIVERGED
    values = (
        np.where(x["outcome"] == DIVERGED, np.inf, x["final_value"])
        for x in (saved, now)
    )
    yield "final_value", (next(values), next(values))
    for key in [key for key in saved if key not in ("outcome", "final_value")]:
        shape = (-1, saved[key].shape[-1]) if key in ("final_point", "path") else -1
        was, again = (x[key][is_sound].reshape(shape) for x in (saved, now))
        yield key, (was, again)
