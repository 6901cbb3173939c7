"""Forms the advice on one half of the problems, and tests it on the other."""

import hashlib
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from studies.cutest.methods import BASES, METHODS
from studies.cutest.solve import LBFGS, RATES, TOLERANCES
from studies.runner import Study

HALVES = "forming", "confirming"
KINDS = {"plain": "C0", "power": "C1", "clipping": "C2"}


def half(name: str) -> str:
    return HALVES[hashlib.sha256(name.encode()).digest()[0] % 2]


def choose(left: pd.DataFrame, tolerance: float) -> pd.Series:
    """For each base and kind, the method that solves most of `left[problem, method]`.

    A tie goes to the one that gains more digits.
    """
    digits = -np.log10(left.clip(lower=tolerance)).mean()
    merits = METHODS.assign(solved=(left <= tolerance).sum(), digits=digits)
    ranked = merits.sort_values(["solved", "digits"], ascending=False).reset_index()
    return ranked.groupby(["base", "kind"], sort=False)["method"].first()


def duel(solved: pd.DataFrame, mine: str, theirs: str) -> str:
    """The problems that only each one solves, and the exact sign test of that."""
    won, lost = (
        (solved[a] > solved[b]).sum() for a, b in [(mine, theirs), (theirs, mine)]
    )
    p = stats.binomtest(won, won + lost).pvalue if won + lost else 1.0
    return f"{won}–{lost} (p = {p:.2g})"


def profile(steps: pd.DataFrame, factors: np.ndarray) -> pd.DataFrame:
    """Dolan and Moré's: the share solved within each factor of the fewest steps."""
    ratios = steps.div(steps.min(axis=1), axis=0)  # NaN where no method solves it.
    return pd.DataFrame([(ratios <= x).mean() for x in factors], factors)


def print_table(solved: dict[str, pd.DataFrame], chosen: pd.Series) -> None:
    def counts(method: str) -> str:
        setting = method.partition(", ")[2]
        found = " / ".join(str(x[method].sum()) for x in solved.values())
        return f"{found} ({setting})" if setting else found

    rivals = "plain", "clipping"
    print("| optimizer", *KINDS, *(f"power against {x}" for x in rivals), sep=" | ")
    for base in BASES:
        duels = (
            duel(solved["confirming"], chosen[base, "power"], chosen[base, x])
            for x in rivals
        )
        print(f"| {base}", *(counts(chosen[base, x]) for x in KINDS), *duels, sep=" | ")
    print(f"| {LBFGS} | {counts(LBFGS)}")
    best = {
        kind: solved["forming"][chosen.xs(kind, level="kind")].sum().idxmax()
        for kind in KINDS
    }
    for rival in best["plain"], best["clipping"], LBFGS:
        print(best["power"], "against", rival, end=": ")
        print(duel(solved["confirming"], best["power"], rival))


def draw(steps: pd.DataFrame, chosen: pd.Series, path: Path) -> None:
    shares = 100 * profile(steps[[*chosen, LBFGS]], np.geomspace(1, 2000, 200))
    figure = Figure((9, 5.6), layout="constrained")
    axes = figure.subplots(2, 3, sharex=True, sharey=True)
    for ax, base in zip(axes.flat, BASES, strict=True):
        for kind, colour in KINDS.items():
            method = chosen[base, kind]
            label = method.partition(", ")[2] or kind
            ax.plot(shares[method], color=colour, label=label, drawstyle="steps-post")
        ax.plot(shares[LBFGS], color="0.5", label="L-BFGS", drawstyle="steps-post")
        ax.set(title=base, xscale="log", xlim=(1, 2000), ylim=(0, 100))
        ax.legend(loc=(0.02, 0.45), fontsize="small", frameon=False)
    figure.supxlabel("Gradients allowed, as a multiple of the fastest method's")
    figure.supylabel("Problems of the confirming half solved, %")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def write(study: Study) -> None:
    rows = pd.DataFrame(study.read("methods"))
    if rows.empty or rows["trial"].map(half).nunique() < 2:
        sys.exit(f"{study.results} lacks problems of one half. Begin with `run`.")
    for row in study.read("problems"):
        if row.get("left_out"):
            print(f"Left out {row['trial']}: {row['left_out']}.")
    tables = {
        name: rows[rows["trial"].map(half) == name].pivot(
            index="trial", columns="method"
        )
        for name in HALVES
    }
    print({name: len(table) for name, table in tables.items()})
    for tolerance in TOLERANCES:
        chosen = choose(tables["forming"]["left"].astype(float), tolerance)
        steps = {k: x[f"steps {tolerance:g}"].astype(float) for k, x in tables.items()}
        print(f"\nSolved to {tolerance:g}, {' / '.join(HALVES)}")
        print_table({name: x < np.inf for name, x in steps.items()}, chosen)
    draw(steps["confirming"], chosen, study.images / "cutest.png")
    rates = rows.loc[rows["method"] != LBFGS, "rate"]
    print(f"At an edge of the grid: {rates.isin(RATES[[0, -1]]).mean():.1%} of rates.")
