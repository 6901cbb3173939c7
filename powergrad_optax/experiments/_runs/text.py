"""Tables for a terminal and for Markdown."""

import re
from collections.abc import Iterable, Sequence

Rows = Iterable[Sequence[object]]


def aligned(rows: Rows) -> str:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def markdown(rows: Rows) -> str:
    """The first row is the header. Every cell stays plain text."""
    cells = [[_escape(str(cell)) for cell in row] for row in rows]
    lines = [f"| {' | '.join(row)} |" for row in cells]
    return "\n".join([lines[0], "|" + "---|" * len(cells[0]), *lines[1:]])


def _escape(text: str) -> str:
    text = re.sub(r"[\\`*_\[\]|]", r"\\\g<0>", " ".join(text.split()))
    # Not every Markdown lets a backslash escape these.
    return re.sub(r"[&<>$~]", lambda found: f"&#{ord(found[0])};", text)
