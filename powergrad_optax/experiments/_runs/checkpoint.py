"""A folder of finished chunks, and the manifest that says which sweep they are from."""

import functools
import hashlib
import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from powergrad_optax.experiments._runs.files import TEMPORARY_PREFIX, write_atomically
from powergrad_optax.experiments._sweep.results import versions

FORMAT_VERSION = 1
_MANIFEST = "sweep.json"


def digest(*parts: str | bytes) -> str:
    data = b"".join(p.encode() if isinstance(p, str) else p for p in parts)
    return hashlib.sha256(data).hexdigest()[:16]


def read_manifest(folder: Path, settings: dict[str, Any]) -> dict[str, Any] | None:
    """The manifest of a sweep with these settings, or None if the folder is new."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"checkpoint must be a folder, but {folder} is a file.")
    folder.mkdir(parents=True, exist_ok=True)
    # Listed first: another process of this sweep may be filling the folder.
    names = [path.name for path in folder.iterdir()]
    if not (folder / _MANIFEST).exists():
        ignored = TEMPORARY_PREFIX, ".DS_Store", ".ipynb_checkpoints"
        if others := [name for name in names if not name.startswith(ignored)]:
            raise _refusal(folder, f"it holds {others[0]} but no {_MANIFEST}")
        return None
    try:
        manifest = json.loads((folder / _MANIFEST).read_bytes())
        if manifest["format_version"] > FORMAT_VERSION:
            raise _refusal(folder, "a later release of powergrad_optax wrote it")
        saved = dict(manifest["settings"])
    except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
        raise _refusal(folder, f"its {_MANIFEST} is damaged or not ours") from None
    if differences := [
        f"{key} is {saved.get(key)} there and {settings.get(key)} here"
        for key in saved | settings
        if saved.get(key) != settings.get(key)
    ]:
        raise _refusal(folder, "it is from another sweep: " + "; ".join(differences))
    return manifest


def write_manifest(
    folder: Path,
    settings: dict[str, Any],
    chunk_size: int,
    code: dict[str, str],
    samples: dict[str, list[float]],
) -> None:
    """`code` has a digest of each function, and `samples` some values that it gives."""
    manifest = {
        "format_version": FORMAT_VERSION,
        "settings": settings,
        "chunk_size": chunk_size,
        "environment": _environment(),
        "code": code,
        "samples": samples,
    }
    with write_atomically(folder / _MANIFEST) as temporary:
        temporary.write_text(json.dumps(manifest, indent=1) + "\n")


def check_functions(
    folder: Path,
    manifest: dict[str, Any],
    code: dict[str, str],
    sample: Callable[[], dict[str, list[float]]],
) -> None:
    """Refuses a folder whose objective or optimizers had the same names only."""
    if manifest["environment"] == _environment():
        changed = [key for key in code if manifest["code"][key] != code[key]]
    else:
        # An upgrade changes the code of the same function, but not its values.
        changed = [
            key
            for key, values in sample().items()
            if not np.allclose(manifest["samples"][key], values, 1e-3, 1e-6, True)
        ]
    if changed:
        raise _refusal(folder, f"it is from another sweep: {changed[0]} has changed")


def load_chunk(folder: Path, index: int) -> dict[str, np.ndarray] | None:
    path = _chunk_path(folder, index)
    if not path.exists():
        return None
    try:
        with path.open("rb") as file, np.load(file) as columns:
            return dict(columns)
    except (EOFError, ValueError, zipfile.BadZipFile):
        raise ValueError(f"{path} is damaged. Delete it to compute it anew.") from None


def save_chunk(folder: Path, index: int, columns: dict[str, Any]) -> None:
    with write_atomically(_chunk_path(folder, index)) as temporary:
        np.savez(temporary, **columns)


def _chunk_path(folder: Path, index: int) -> Path:
    return folder / f"chunk-{index:06d}.npz"


@functools.cache
def _environment() -> dict[str, str]:
    # Installs from git share a version number, so the source stands for it.
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    return versions() | {"source": digest(*(path.read_bytes() for path in sources))}


def _refusal(folder: Path, reason: str) -> ValueError:
    return ValueError(
        f"Cannot use the checkpoint {folder}: {reason}. Name a new folder."
    )
