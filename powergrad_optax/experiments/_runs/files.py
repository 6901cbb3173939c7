"""Writing a file so that a crash leaves the old one or the new, never half of one."""

import contextlib
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path


def is_temporary(path: Path) -> bool:
    """Whether `write_atomically` made it."""
    return bool(re.fullmatch(r"\.partial-[0-9a-f]{32}(\.\w+)?", path.name))


@contextlib.contextmanager
def write_atomically(path: Path, replace: bool = True) -> Iterator[Path]:
    """Gives a path to write, with the same suffix, and then moves it to `path`.

    If `path` is a link, its target is replaced. A file that is replaced keeps its mode.
    Without `replace`, a file that is already there raises `FileExistsError`.
    """
    suffix, path = path.suffix, path.resolve() if path.is_symlink() else path
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: {path.parent} is not a folder.")
    temporary = path.with_name(f".partial-{uuid.uuid4().hex}{suffix}")
    try:
        if has_mode := replace and path.is_file():
            temporary.touch(0o600)  # The data may be private.
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if has_mode:
            shutil.copymode(path, temporary)
        (os.replace if replace else _create)(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _create(temporary: Path, path: Path) -> None:
    try:
        os.link(temporary, path)  # Unlike a rename, it fails if the name is taken.
    except OSError:
        if path.exists():
            raise FileExistsError(path) from None
        temporary.replace(path)  # Some disks have no links.
