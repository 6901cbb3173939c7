"""The study's results: a CSV file for each workload, with a row for each run."""

import csv
from pathlib import Path
from typing import Any, NamedTuple

from powergrad_optax.experiments._runs.files import write_atomically


class Run(NamedTuple):
    """The learning rate is 10^log_rate."""

    baseline: str
    variant: str
    log_rate: float
    seed: int
    steps: int


Metrics = dict[str, float]
Table = dict[Run, Metrics]


def read_rows(path: Path) -> list[dict[str, str]]:
    if not path.exists():
        return []
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))


def write_rows(path: Path, rows: list[dict[str, Any]]) -> None:
    with write_atomically(path) as temporary, temporary.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0], lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def read_table(path: Path) -> Table:
    table = {}
    for row in read_rows(path):
        run = Run(*(kind(row.pop(key)) for key, kind in Run.__annotations__.items()))
        table[run] = {key: float(value) for key, value in row.items()}
    return table


def write_table(path: Path, table: Table) -> None:
    write_rows(path, [run._asdict() | table[run] for run in sorted(table)])
