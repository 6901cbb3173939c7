"""A folder of finished pieces, and the manifest that says which call they are from.

A folder belongs to the call that saves the first piece in it.
"""

import contextlib
import functools
import hashlib
import json
import os
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from powergrad_optax.experiments._runs import migrations
from powergrad_optax.experiments._runs.arguments import read_flag
from powergrad_optax.experiments._runs.files import is_temporary, write_atomically
from powergrad_optax.experiments._runs.storage import versions

Save = Callable[[str, dict[str, Any]], None]  # It takes a piece's name and its arrays.
_IDENTITY = "settings", "evidence", "chunk_size"  # Of a manifest.
_RESULTS = {"final_value", "cost"}  # Of a sweep's piece, and of a trial's.


class Folder(NamedTuple):
    path: Path
    kind: str  # "sweep" or "trial". The manifest is `<kind>.json`.
    is_trusted: bool = False

    @property
    def format_version(self) -> int:
        return migrations.CHECKPOINT_VERSIONS[self.kind]

    @property
    def manifest(self) -> Path:
        return self.path / f"{self.kind}.json"

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"Cannot use the checkpoint {self.path}: {reason}. Name a new folder."
        )

    def damaged(self) -> ValueError:
        return self.refusal(f"its {self.manifest.name} is damaged or not ours")

    def from_another(self, difference: str) -> ValueError:
        return self.refusal(f"it is from another {self.kind}: {difference}")


def read_folder(checkpoint: Any, kind: str, trust: Any) -> Folder | None:
    trust = read_flag("trust_checkpoint", trust)
    if checkpoint is None:
        return None
    if not isinstance(checkpoint, str | os.PathLike) or not os.fspath(checkpoint):
        raise TypeError(f"checkpoint must name a folder, got {checkpoint!r}.")
    return Folder(Path(os.path.expanduser(checkpoint)), kind, trust)


def read_manifest(folder: Folder) -> dict[str, Any] | None:
    """In today's format, or None if the folder has no runs."""
    if folder.path.exists() and not folder.path.is_dir():
        raise ValueError(f"checkpoint must be a folder, but {folder.path} is a file.")
    folder.path.mkdir(parents=True, exist_ok=True)
    # In this order, a call that is saving its first piece now keeps it or saves again.
    was_claimed = _parse_manifest(folder) is not None
    if not _contents(folder):
        tidy(folder)
    if names := _contents(folder):
        if (manifest := _parse_manifest(folder)) is None:
            raise folder.refusal(f"it holds {names[0]} but no {folder.manifest.name}")
        return manifest
    if not os.access(folder.path, os.W_OK):
        raise folder.refusal("it cannot be written to")
    if was_claimed:
        folder.manifest.unlink(missing_ok=True)
    return None


def tidy(folder: Folder, pieces: Iterable[str] = ()) -> None:
    """Removes these pieces, and what a killed call left unfinished."""
    for name in pieces:
        (folder.path / f"{name}.npz").unlink(missing_ok=True)
    for path in filter(is_temporary, folder.path.iterdir()):
        with contextlib.suppress(OSError):
            path.unlink()


def _contents(folder: Folder) -> list[str]:
    ignored = folder.manifest.name, ".DS_Store", ".ipynb_checkpoints"
    paths = (x for x in folder.path.iterdir() if not is_temporary(x))
    return [x.name for x in paths if not x.name.startswith(ignored)]


def _parse_manifest(folder: Folder) -> dict[str, Any] | None:
    try:
        manifest = json.loads(folder.manifest.read_bytes())
        if manifest["format_version"] > folder.format_version:
            raise folder.refusal("a later release of powergrad_optax wrote it")
        manifest["settings"] = dict(manifest["settings"])
        return migrations.manifest(folder.kind, manifest)
    except FileNotFoundError:
        return None
    except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
        raise folder.damaged() from None


def writer(
    folder: Folder, opened: dict[str, Any] | None, device: str, **contents: Any
) -> Save:
    """`opened` is the manifest as it was read, and `contents` are the next one's."""
    stamp = {
        "format_version": folder.format_version,
        "environment": environment(device),
    }
    text = json.dumps((opened or {}) | contents | stamp, indent=1) + "\n"
    ours = migrations.manifest(folder.kind, json.loads(text))
    taken = folder.refusal(f"another {folder.kind} is writing to it")

    def claim() -> None:
        if (found := _parse_manifest(folder)) != ours and found in (None, opened):
            writing = write_atomically(folder.manifest, replace=bool(found))
            with contextlib.suppress(FileExistsError), writing as temporary:
                temporary.write_text(text)
        found = _parse_manifest(folder) or {}
        if any(found.get(key) != ours.get(key) for key in _IDENTITY):
            raise taken

    def save(name: str, arrays: dict[str, Any], retries: int = 3) -> None:
        try:
            with write_atomically(folder.path / f"{name}.npz", replace=False) as path:
                np.savez(path, **arrays)
                claim()
        except FileNotFoundError:  # Another call has just opened and tidied the folder.
            if not retries:
                raise
            save(name, arrays, retries - 1)
        except FileExistsError:  # No digest tells two calls of `trial_loop` apart.
            kept = load_piece(folder, name) or {}
            for key in arrays.keys() & _RESULTS:
                if not np.array_equal(kept[key], arrays[key], equal_nan=True):
                    raise taken from None

    return save


def load_piece(folder: Folder, name: str) -> dict[str, np.ndarray] | None:
    path = folder.path / f"{name}.npz"
    if not path.exists():
        return None
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            return dict(arrays)
    except (EOFError, ValueError, zipfile.BadZipFile):
        raise ValueError(f"{path} is damaged. Delete it to compute it anew.") from None


@functools.cache
def environment(device: str) -> dict[str, str]:
    # Installs from git share a version number, so the source stands for it.
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    source = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    return versions() | {"source": source.hexdigest()[:16], "device": device}
