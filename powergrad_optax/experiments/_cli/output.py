"""A command's output folder, in which only files that it wrote may be replaced."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from powergrad_optax.experiments._runs.files import write_atomically

# The SHA-256 of each file written there, one to a line.
_LEDGER = ".powergrad-written"


def prepare(folder: Path, names: Iterable[str]) -> None:
    """Raises now whatever writing these files would raise later."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        why = "it is a file" if folder.is_file() else error.strerror
        raise OSError(f"Cannot write to the folder {folder}: {why}.") from None
    ledger = folder / _LEDGER
    if os.path.lexists(ledger) and (ledger.is_symlink() or not ledger.is_file()):
        raise _not_ours(ledger)
    for name in names:
        _check(folder / name)


@contextlib.contextmanager
def create(path: Path) -> Iterator[Path]:
    """Gives a temporary path to write, and then moves it to `path`."""
    with write_atomically(path) as temporary:
        yield temporary
        _check(path)
        with (path.parent / _LEDGER).open("a") as ledger:
            print(_digest(temporary), file=ledger)


def _check(path: Path) -> None:
    if not os.path.lexists(path):
        return
    ledger = path.parent / _LEDGER
    ours = ledger.read_text(errors="replace").split() if ledger.is_file() else []
    if path.is_symlink() or not path.is_file() or _digest(path) not in ours:
        raise _not_ours(path)


def _not_ours(path: Path) -> FileExistsError:
    return FileExistsError(
        f"{path} is not as powergrad wrote it, and will not be overwritten. Move it, or"
        " name another folder with --out."
    )


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
