"""The study's tables and its picture, from the saved results."""

import collections
from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from studies import search
from studies.matrices import optimizers
from studies.matrices.optimizers import ADAM, DEFAULT, FREE, HALF, MUON
from studies.matrices.workloads import MINILM, NAMES
from studies.runner import Study
from studies.tables import interval, print_table

Values = dict[str, np.ndarray]  # Of each seed or search, by the optimizer's name.


def read(study: Study, name: str) -> dict[str, Values]:
    """A workload's values by setting, such as "usual" or "batch of 8"."""
    settings = collections.defaultdict(dict)
    for row in study.read(name):
        setting, _, arm = row["trial"].partition(", ")
        settings[setting][arm] = np.array(row["values"])
    if "equal time" in settings:  # The rivals got the time that h_muon took.
        settings["equal time"] |= {x: settings["usual"][x] for x in (DEFAULT, HALF)}
    searches = study.read(f"{name}-knobs")
    for arm in sorted({row["arm"] for row in searches}):
        settings["searches"][arm] = search.found(searches, arm)
    return settings


def ratios(values: Values, base: str, arms: Iterable[str] | None = None) -> dict:
    """Each optimizer ÷ `base`, paired by seed or search. `base` shows its own value."""
    if base not in values:
        return {}
    cells = {base: f"{stats.gmean(values[base]):.4g}"}
    for arm in (x for x in arms or values if x in values and x != base):
        logs = np.log([a / b for a, b in zip(values[arm], values[base], strict=False)])
        digits = 2 if np.ptp(logs) > 0.1 or abs(logs.mean()) > 0.1 else 3
        cells[arm] = interval(logs, digits) if np.isfinite(logs).all() else "diverged"
    return cells


def count_failures(results: dict[str, dict[str, Values]]) -> dict[str, str]:
    """Of the final runs of all trials, those that diverged and that stalled."""
    counts = collections.defaultdict(lambda: np.zeros(3, int))
    for settings in results.values():
        for setting in (x for x in settings if x not in ("searches", "equal time")):
            for arm, x in settings[setting].items():
                counts[arm] += np.isinf(x).sum(), (x > 5 * np.median(x)).sum(), len(x)
    return {arm: "{} and {} of {}".format(*x) for arm, x in counts.items()}


def exponents(study: Study, name: str, arm: str) -> dict[str, str]:
    """The H that each search chose."""
    chosen = sorted(x["H"] for x in study.read(f"{name}-knobs") if x["arm"] == arm)
    return {"H": ", ".join(f"{H:.2f}" for H in chosen)} if chosen else {}


def draw(values: Values, figure: Figure) -> None:
    labels = {ADAM: "AdamW", MUON: "Muon, on\nour leaves", DEFAULT: "h_muon"}
    labels[HALF] = "h_muon,\nH = −½"
    ax = figure.subplots()
    for place, arm in enumerate(labels):
        places = place + np.linspace(-0.15, 0.15, len(values[arm]))
        colour = "#0072B2" if "h_muon" in labels[arm] else "#E69F00"
        ax.semilogy(places, values[arm], "o", c=colour, ms=4)
    ax.set_xticks(range(len(labels)), labels.values())
    ax.set(
        title="A physics-informed network, ten seeds", ylabel="error, at tuned rates"
    )


def write(study: Study) -> None:
    results = {name: found for name in (*NAMES, MINILM) if (found := read(study, name))}

    def table(title: str, setting: str, base: str, arms: Iterable[str] | None) -> None:
        columns = {
            k: ratios(x.get(setting, {}), base, arms) for k, x in results.items()
        }
        print_table(f"{title}, ÷ {base}", columns)

    table(
        "only the rate tuned", "usual", MUON, [*optimizers.by_name(1, None), "L-BFGS"]
    )
    neighbours = HALF, optimizers.SCHEDULED, *optimizers.NEIGHBOURS
    table("other defaults", "usual", DEFAULT, neighbours)
    table("narrow formats", "usual", HALF, optimizers.NARROW)
    for setting in sorted({x for each in results.values() for x in each} - {"usual"}):
        for base in [MUON, *[FREE] * (setting == "searches")]:
            table(setting, setting, base, None)
    print_table("diverged, and above 5 times the median", {"": count_failures(results)})

    print_table("the searches' choice", {x: exponents(study, x, FREE) for x in results})
    rare = collections.defaultdict(dict)
    for row in study.read("rare"):
        rare[row["trial"]][row["optimizer"]] = f"{np.mean(row['values']):.2f}"
    print_table("predicted ÷ true frequency", rare)

    figure = Figure((4.6, 3), layout="constrained")
    draw(results["helmholtz"]["usual"], figure)
    study.images.mkdir(parents=True, exist_ok=True)
    figure.savefig(study.images / "gain-of-a-matrix.png", dpi=78)
