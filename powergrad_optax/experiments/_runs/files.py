"""Writing a file so that a crash leaves the old one or the new, never half of one."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

TEMPORARY_PREFIX = ".partial-"


@contextlib.contextmanager
def write_atomically(path: Path) -> Iterator[Path]:
    """Gives a path to write, with the same suffix, and then moves it to `path`."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: {path.parent} is not a folder.")
    temporary = path.with_name(f"{TEMPORARY_PREFIX}{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
