"""The cells and the Markdown tables of the studies' reports."""

import sys

import numpy as np
from scipy import stats

from studies.runner import Row


def describe(row: Row) -> str:
    """The change in the loss, in bold if the trial decided it."""
    if row["verdict"] == "baseline":
        return f"{row['value']:.3f}"
    effect, low, high = (100 * (row[f"effect{x}"] - 1) for x in ("", "_low", "_high"))
    mark = "**" * (row["verdict"] != "undecided")
    return f"{mark}{effect:+.1f}%{mark} ({low:+.1f} to {high:+.1f})"


def interval(logs: np.ndarray, digits: int = 2) -> str:
    """The geometric mean with its 95% t interval, in bold if that excludes a tie."""
    ends = np.exp(stats.ttest_1samp(logs, 0).confidence_interval())
    mean, low, high = (f"{x:.{digits}f}" for x in (np.exp(logs.mean()), *ends))
    mark = "**" * bool(ends[0] > 1 or ends[1] < 1)
    return f"{mark}{mean}{mark} ({low}–{high})"


def print_table(title: str, columns: dict[str, dict[str, str]]) -> None:
    """Each column has its cells by the names of their rows."""
    if not (columns := {name: cells for name, cells in columns.items() if cells}):
        sys.exit(f"There are no results for '{title}'. Run the other parts first.")
    print(f"\n| {title}", *columns, sep=" | ", end=" |\n")
    print("|---" * (len(columns) + 1) + "|")
    for row in dict.fromkeys(row for cells in columns.values() for row in cells):
        found = (cells.get(row, "not run") for cells in columns.values())
        print(f"| {row}", *found, sep=" | ", end=" |\n")
