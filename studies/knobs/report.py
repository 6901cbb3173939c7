"""The study's table and picture, from its saved results."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from studies.knobs.arms import ARMS
from studies.lownoise.report import TITLES
from studies.runner import Row, Study

STYLES = {
    "the rate": ("0.4", "s--"),
    "the rate and H": ("#E69F00", "o--"),
    "all but H": ("#0072B2", "s-"),
    "all": ("#D55E00", "o-"),
}


def select(rows: list[Row], arm: str, budget: int | None = None) -> list[Row]:
    """A row for each repeat, by default after the arm's whole budget."""
    budget = budget or max(ARMS[arm].budgets)
    found = [row for row in rows if (row["arm"], row["budget"]) == (arm, budget)]
    return sorted(found, key=lambda row: row["repeat"])


def log_gains(
    rows: list[Row], arm: str, rival: str, budget: int | None = None
) -> np.ndarray:
    """For each repeat, the logarithm of how many times lower the arm ended."""
    ours, theirs = ([x["value"] for x in select(rows, y, budget)] for y in (arm, rival))
    return np.log(theirs) - np.log(ours)


def describe(logs: np.ndarray) -> str:
    """The geometric mean with its 95% t interval, in bold if that excludes a tie."""
    low, high = np.exp(stats.ttest_1samp(logs, 0).confidence_interval())
    mark = "" if low <= 1 <= high else "**"
    return f"{mark}{np.exp(logs.mean()):.2f}{mark} ({low:.2f} to {high:.2f})"


def print_comparison(
    tables: dict[str, list[Row]], arm: str, rival: str, budget: int | None = None
) -> None:
    """The mean over the workloads is taken within each repeat."""
    print(f"\nTuning {arm}, times lower than tuning {rival}; {budget or 'all'} runs")
    logs = {name: log_gains(x, arm, rival, budget) for name, x in tables.items()}
    for name, each in logs.items():
        print(f"  {TITLES[name]:16} {describe(each)}")
    print(f"  {'Their mean':16} {describe(np.mean(list(logs.values()), axis=0))}")


def draw(tables: dict[str, list[Row]], path: Path) -> None:
    figure = Figure((11, 3.1), layout="constrained")
    [axes] = figure.subplots(1, len(tables), squeeze=False)
    for ax, (name, rows) in zip(axes, tables.items(), strict=True):
        default = stats.gmean([row["value"] for row in select(rows, "the rate")])
        for arm, (colour, style) in STYLES.items():
            budgets = ARMS[arm].budgets
            values = [[x["value"] for x in select(rows, arm, n)] for n in budgets]
            gains = default / np.array(values)
            ax.plot(budgets, stats.gmean(gains, 1), style, c=colour, ms=4, label=arm)
            ax.fill_between(budgets, *np.quantile(gains, [0.25, 0.75], 1), fc=colour)
        for band in ax.collections:
            band.set_alpha(0.15)
        ax.set(title=TITLES[name], xscale="log", xlabel="runs of the search")
        ax.set_xticks(ARMS["all"].budgets, list(map(str, ARMS["all"].budgets)))
        ax.xaxis.minorticks_off()
    axes[0].set_ylabel("times lower than default Adam")
    handles, labels = axes[0].get_legend_handles_labels()
    labels = [f"Tuning {label}" for label in labels]
    figure.legend(handles, labels, loc="outside upper center", frameon=False, ncols=4)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def write(study: Study) -> None:
    tables = {name: rows for name in TITLES if (rows := study.read(name))}
    counts = {len(select(rows, arm)) for rows in tables.values() for arm in ARMS}
    if len(counts) != 1:
        sys.exit(f"{study.results} lacks searches. Run a workload to its end first.")
    print_comparison(tables, "the rate and H", "the rate")
    print_comparison(tables, "all but H", "the rate")
    for budget in ARMS["all"].budgets:
        print_comparison(tables, "all", "all but H", budget)
    for budget in ARMS["the rate and H"].budgets:
        print_comparison(tables, "the rate and H", "all but H", budget)
    print("\nThe exponents that were chosen among all the knobs")
    for name, rows in tables.items():
        exponents = sorted(row["H"] for row in select(rows, "all"))
        print(f"  {TITLES[name]:16}", *(f"{H:.2f}" for H in exponents))
    draw(tables, study.images / "knobs.png")
