"""The study's tables and picture, from its saved results."""

import sys
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from studies.lownoise import optimizers
from studies.runner import Row, Study

TITLES = {
    "image": "Neural field",
    "pinn": "Burgers PINN",
    "splats": "Gaussian splats",
    "ode": "Neural ODE",
    "table": "Tabular network",
}
STYLES = {
    optimizers.RECIPE: ("h_adam, H=0.75", "#D55E00", "o"),
    optimizers.PLAIN: ("Adam, b2=0.99", "#56B4E9", "s"),
    optimizers.SHORT_MEMORY: ("Adam, b1=b2=0.95", "#0072B2", "D"),
    optimizers.NORMALISED: ("NAdam, normalised", "#009E73", "^"),
}
Trials = dict[str, list[Row]]  # By title. The first row of each is default Adam's.


def describe(row: Row) -> str:
    """How many times lower than default Adam, in bold if the trial decided it."""
    gain = f"{1 / row['effect']:.1f}"
    return gain if row["verdict"] == "undecided" else f"**{gain}**"


def read_trials(study: Study, table: str) -> Trials:
    trials = {title: study.read(table, name) for name, title in TITLES.items()}
    trials["Oscillator"] = study.read("example", table)
    return {title: rows for title, rows in trials.items() if rows}


def print_table(study: Study, trials: Trials) -> None:
    lbfgs = {(TITLES[x["trial"]], x["steps"]): x["value"] for x in study.read("lbfgs")}
    names = [row["optimizer"] for row in next(iter(trials.values()))[1:]]
    print("\n| workload | steps", *names, "l-bfgs", sep=" | ", end=" |\n")
    for title, (adam, *others) in trials.items():
        cells = [f"{adam['steps']:,}", *map(describe, others)]
        if value := lbfgs.get((title, adam["steps"])):
            cells.append(f"{adam['value'] / value:.1f}")
        print(f"| {title}", *cells, sep=" | ", end=" |\n")


def draw(panels: dict[str, Trials], path: Path) -> None:
    figure = Figure((8.6, 4), layout="constrained")
    axes = figure.subplots(1, len(panels), sharex=True, sharey=True)
    for ax, (heading, trials) in zip(axes, panels.items(), strict=True):
        for place, rows in enumerate(trials.values()):
            ax.axhspan(place - 0.45, place + 0.45, color="0.96", zorder=0)
            shown = [row for row in rows if row["optimizer"] in STYLES]
            for index, row in enumerate(shown):
                label, colour, marker = STYLES[row["optimizer"]]
                y = place + 0.2 * (index - 1.5)
                ax.plot(1 / row["effect"], y, marker, c=colour, ms=5, label=label)
                ax.hlines(y, 1 / row["effect_high"], 1 / row["effect_low"], colour)
        ax.axvline(1, color="black", linewidth=0.8)
        ax.set(title=heading, xscale="log", ylim=(len(trials) - 0.5, -0.5))
        ax.set_yticks(range(len(trials)), list(trials))
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        ax.xaxis.set_major_formatter("{x:g}×")
        ax.xaxis.set_minor_locator(NullLocator())
    figure.supxlabel(
        "Times lower than default Adam, at tuned rates, with 95% intervals", fontsize=10
    )
    keys = [x[: len(STYLES)] for x in axes[0].get_legend_handles_labels()]
    figure.legend(*keys, loc="outside upper center", frameon=False, ncols=len(STYLES))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def write(study: Study) -> None:
    short, long, causes = (read_trials(study, x) for x in ("short", "long", "causes"))
    if not (short and long and causes):
        sys.exit(f"{study.results} lacks results. Run `short long causes` first.")
    for trials in short, long, causes:
        print_table(study, trials)
    panels = {"Short runs": short, "Five times longer": long}
    draw(panels, study.images / "low-noise.png")
