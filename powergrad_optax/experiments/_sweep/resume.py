"""Decides whether a checkpoint folder belongs to the sweep at hand."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from powergrad_optax.experiments._runs import checkpoint as _checkpoint
from powergrad_optax.experiments._sweep.engine import Settings, run_chunk
from powergrad_optax.experiments._sweep.groups import Group
from powergrad_optax.experiments._sweep.workers import Workers, block_shape


def open_checkpoint(
    folder: Path,
    described: dict[str, Any],
    objective: Callable[[Any], jax.Array],
    groups: list[Group],
    points: Any,
    settings: Settings,
    chunk_size: int,
    workers: Workers,
) -> int:
    """Claims a new folder or checks an old one, and returns its chunk size."""
    leaves = jax.tree.leaves(points)
    data = _checkpoint.digest(*(leaf.tobytes() for leaf in leaves))
    described = described | {
        "starts": f"{len(leaves[0])} points with digest {data}",
        "record_at": settings.record_at.tolist(),
        "record_paths": settings.record_paths,
        # Chunks are numbered group by group.
        "cells": _checkpoint.digest(str([group.cells.tolist() for group in groups])),
    }
    manifest = _checkpoint.read_manifest(folder, described)
    if manifest:
        chunk_size = manifest["chunk_size"]

    names = [f"optimizers[{group.name!r}]" for group in groups]
    first = jax.tree.map(lambda leaf: leaf[0], points)
    text = jax.jit(lambda point: objective(point)).lower(first).as_text()
    code = {"objective": _checkpoint.digest(text)}
    for name, group in zip(names, groups, strict=True):
        code[name] = _checkpoint.digest(code.get(name, ""), group.program.text())

    def sample() -> dict[str, list[float]]:
        """The values of each group's first runs, at the start and three steps on."""
        brief = Settings(3, -np.inf, np.array([0, 3]), False)
        shape, values = block_shape(chunk_size, workers), {}
        for name, group in zip(names, groups, strict=True):
            runs = range(len(leaves[0]) * len(group.cells))[: min(64, chunk_size)]
            executable = group.program.lower(shape, workers.mesh)()
            out = run_chunk(
                group, runs, points, brief, executable, shape, lambda _: None
            )
            values.setdefault("objective", out["value"][:, 0].tolist())
            values.setdefault(name, []).extend(out["value"][:, 1].tolist())
        return values

    if manifest:
        _checkpoint.check_functions(folder, manifest, code, sample)
    else:
        _checkpoint.write_manifest(folder, described, chunk_size, code, sample())
    return chunk_size
