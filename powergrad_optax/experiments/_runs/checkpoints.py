"""A folder of finished pieces, and the manifest that says which call they are from."""

import functools
import json
import os
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from powergrad_optax.experiments._runs.files import TEMPORARY_PREFIX, write_atomically
from powergrad_optax.experiments._runs.identity import digest, digest_array, identify
from powergrad_optax.experiments._runs.storage import versions
from powergrad_optax.experiments._runs.traces import Trace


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
    with write_atomically(folder.manifest) as temporary:
        temporary.write_text(json.dumps(contents | stamp, indent=1) + "\n")


def evidence(parts: Iterable[Trace], data: Any = ()) -> dict[str, Any]:
    """What a manifest keeps of one function, or of the pytree `data` alone.

    `code` covers everything, but the same function traces otherwise after an upgrade.
    `data` covers its arrays, and no upgrade changes that.
    """
    parts = list(parts)
    identity = identify(*parts)
    arrays = [x for part in parts for x in part.constants.values()]
    passed = digest(*map(digest_array, jax.tree.leaves(data)))
    held = list(map(digest_array, arrays))
    return {
        "code": digest(identity.code, *held, passed),
        "data": digest(*sorted({*held, *identity.embedded}), passed),
        "is_complete": identity.is_complete,
    }


def find_doubt(
    folder: Folder, manifest: dict[str, Any], found: dict[str, Any], platform: str
) -> str | None:
    """Compares each function's `evidence` with the manifest's.

    Returns:
        None if all are provably the same. Otherwise the reason why that cannot be
        shown, and the caller must then compute saved runs again to compare them.

    Raises:
        ValueError: If one has provably changed.
    """
    is_upgraded = manifest.get("environment") != environment(platform)
    doubt = manifest.get("doubt")
    for name, now in found.items():
        saved = manifest.get("evidence", {}).get(name)
        if not isinstance(saved, dict) or saved.keys() != now.keys():
            raise folder.damaged()
        if saved["data"] != now["data"]:
            raise folder.from_another(f"the data of {name} has changed")
        if saved["code"] != now["code"]:
            if not is_upgraded:
                raise folder.from_another(f"{name} has changed")
            doubt = "other versions or devices wrote it"
        elif not (saved["is_complete"] and now["is_complete"]):
            doubt = doubt or f"{name} runs a host callback or other code that JAX hides"
    return doubt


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
    source = digest(*(path.read_bytes() for path in sources))
    return versions() | {"source": source, "platform": platform}
