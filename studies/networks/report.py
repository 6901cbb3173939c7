"""The study's tables and pictures, from its saved results."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

from studies.networks.workloads import NETWORKS
from studies.runner import Row, Study

TITLES = {
    "mlp": "MLP",
    "cnn": "CNN",
    "sigmoid": "Sigmoid network",
    "transformer": "Transformer",
}


def percent(ratio: float) -> float:
    return 100 * (ratio - 1)


def describe(row: Row) -> str:
    """The change in the loss, in bold if the trial decided it."""
    if row["verdict"] == "baseline":
        return f"{row['value']:.3f}"
    effect, low, high = (percent(row[f"effect{x}"]) for x in ("", "_low", "_high"))
    mark = "**" * (row["verdict"] != "undecided")
    return f"{mark}{effect:+.1f}%{mark} ({low:+.1f} to {high:+.1f})"


def print_table(tables: dict[str, list[Row]]) -> None:
    cells = [{x["optimizer"]: describe(x) for x in rows} for rows in tables.values()]
    print("| optimizer", *tables, sep=" | ", end=" |\n")
    print("|---" * (len(tables) + 1) + "|")
    for name in cells[0]:
        print(
            f"| {name}", *(x.get(name, "not run") for x in cells), sep=" | ", end=" |\n"
        )
    print()


def draw(tables: dict[str, list[Row]], path: Path) -> None:
    """Each seed's loss, so that optimizers of different trials can be compared too."""
    names = [row["optimizer"] for row in next(iter(tables.values()))]
    size = 4 + 1.8 * len(tables), 1.3 + 0.25 * len(names)
    figure = Figure(size, layout="constrained")
    [axes] = figure.subplots(1, len(tables), sharey=True, squeeze=False)
    for ax, (table, rows) in zip(axes, tables.items(), strict=True):
        for row in rows:
            y, values = names.index(row["optimizer"]), row["values"]
            colour = "C1" if "H=" in row["optimizer"] else "C0"
            ax.plot(values, [y] * len(values), ".", color=colour, alpha=0.5)
            ax.plot(row["value"], y, "|", color=colour, ms=13, mew=2.5)
        ax.set_title(table, fontsize="medium")
        ax.locator_params(axis="x", nbins=5)
        ax.grid(axis="y", alpha=0.25)
    axes[0].set_yticks(range(len(names)), names)
    axes[0].invert_yaxis()
    figure.supxlabel(
        "Validation loss of each seed, and their mean. Orange has the power.",
        fontsize="medium",
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def write(study: Study) -> None:
    found = {name: rows for name in NETWORKS if (rows := study.read(name))}
    if not found:
        sys.exit(f"{study.results} has no results. Train a network first.")
    for data, picture in ("images", "networks.png"), ("text", "transformer.png"):
        names = [name for name in found if NETWORKS[name].data == data]
        if tables := {TITLES[name]: found[name] for name in names}:
            print_table(tables)
            draw(tables, study.images / picture)
