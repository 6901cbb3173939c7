"""The study's tables and picture, from its saved results."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

from studies.bias.classifier import LONG
from studies.networks.report import describe
from studies.runner import Row, Study

STYLES = {
    "Adam": ("black", "o-"),
    "H=0.5": ("#D55E00", "o-"),
    "H=0.75": ("#E69F00", "o-"),
    "H=1.2": ("#CC79A7", "o-"),
    "the sign": ("#777777", "s--"),
    "clipped at 1": ("#56B4E9", "^--"),
    "clipped at 0.1": ("#0072B2", "^--"),
    "H=0.5 after the momentum": ("#009E73", "D:"),
}


Lines = dict[str, list[Row]]  # For each optimizer, by rising batch size.


def to_lines(rows: list[Row]) -> Lines:
    lines: Lines = {}
    for row in sorted(rows, key=lambda row: row["batch_size"]):
        lines.setdefault(row["optimizer"], []).append(row)
    return lines


def draw(settled: Lines, tuned: Lines, path: Path) -> None:
    figure = Figure((10, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for ax, lines, column in (left, settled, "frequency"), (right, tuned, "value"):
        for name, rows in lines.items():
            (colour, style), sizes = STYLES[name], [row["batch_size"] for row in rows]
            ax.plot(sizes, [x[column] for x in rows], style, c=colour, ms=4, label=name)
            ax.set(xscale="log", xlabel="batch size")
            ax.set_xticks(sizes, list(map(str, sizes)))
        ax.minorticks_off()
    left.set(title="Predicted ÷ true frequency, once settled", ylim=(0, None))
    right.set(title="Log loss, at tuned rates")
    figure.legend(*left.get_legend_handles_labels(), loc="outside right upper")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def write(study: Study) -> None:
    tuned = to_lines(study.read("classifier"))
    settled = to_lines([x for x in study.read("settled") if x["steps"] == LONG])
    if not (tuned and settled):
        sys.exit(f"{study.results} lacks results. Run `classifier settle` first.")
    for name in tuned:
        frequencies = (f"{row['frequency']:.2f}" for row in settled[name])
        losses = map(describe, tuned[name])
        print(f"| {name}", *frequencies, *losses, sep=" | ", end=" |\n")
    for row in study.read("networks"):
        print(f"{row['trial']}, {row['optimizer']}: {describe(row)}")
    draw(settled, tuned, study.images / "bias.png")
