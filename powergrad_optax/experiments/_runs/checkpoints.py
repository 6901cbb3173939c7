"""A folder of finished pieces, and the manifest that says which call they are from."""

import functools
import hashlib
import json
import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from powergrad_optax.experiments._runs.files import TEMPORARY_PREFIX, write_atomically
from powergrad_optax.experiments._runs.storage import versions


class Folder(NamedTuple):
    path: Path
    kind: str  # "sweep" or "trial". The manifest is `<kind>.json`.
    format_version: int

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


def read_folder(checkpoint: Any, kind: str, format_version: int) -> Folder | None:
    if checkpoint is None:
        return None
    if not isinstance(checkpoint, str | os.PathLike) or not os.fspath(checkpoint):
        raise TypeError(f"checkpoint must name a folder, got {checkpoint!r}.")
    return Folder(Path(os.path.expanduser(checkpoint)), kind, format_version)


def read_manifest(folder: Folder) -> dict[str, Any] | None:
    """None if the folder is new."""
    if folder.path.exists() and not folder.path.is_dir():
        raise ValueError(f"checkpoint must be a folder, but {folder.path} is a file.")
    folder.path.mkdir(parents=True, exist_ok=True)
    # Listed first: another process of this call may be filling the folder.
    names, name = [path.name for path in folder.path.iterdir()], folder.manifest.name
    if not folder.manifest.exists():
        ignored = TEMPORARY_PREFIX, ".DS_Store", ".ipynb_checkpoints"
        if others := [other for other in names if not other.startswith(ignored)]:
            raise folder.refusal(f"it holds {others[0]} but no {name}")
        return None
    try:
        manifest = json.loads(folder.manifest.read_bytes())
        if manifest["format_version"] > folder.format_version:
            raise folder.refusal("a later release of powergrad_optax wrote it")
        return manifest | {"settings": dict(manifest["settings"])}
    except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
        raise folder.damaged() from None


def require_settings(
    folder: Folder, saved: dict[str, Any], settings: dict[str, Any]
) -> None:
    if differences := [
        f"{key} is {saved.get(key)} there and {settings.get(key)} here"
        for key in saved | settings
        if saved.get(key) != settings.get(key)
    ]:
        raise folder.from_another("; ".join(differences))


def write_manifest(folder: Folder, platform: str, **contents: Any) -> None:
    """`contents` must have `settings` and `evidence`, and may have more."""
    stamp = {
        "format_version": folder.format_version,
        "environment": environment(platform),
    }
    text = json.dumps(contents | stamp, indent=1) + "\n"
    if not folder.manifest.exists() or folder.manifest.read_text() != text:
        with write_atomically(folder.manifest) as temporary:
            temporary.write_text(text)


def load_piece(folder: Folder, name: str) -> dict[str, np.ndarray] | None:
    path = folder.path / f"{name}.npz"
    if not path.exists():
        return None
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            return dict(arrays)
    except (EOFError, ValueError, zipfile.BadZipFile):
        raise ValueError(f"{path} is damaged. Delete it to compute it anew.") from None


def save_piece(folder: Folder, name: str, arrays: dict[str, Any]) -> None:
    with write_atomically(folder.path / f"{name}.npz") as temporary:
        np.savez(temporary, **arrays)


@functools.cache
def environment(platform: str) -> dict[str, str]:
    # Installs from git share a version number, so the source stands for it.
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    source = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    return versions() | {"source": source.hexdigest()[:16], "platform": platform}
