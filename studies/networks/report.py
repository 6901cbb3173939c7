"""Prints the study's tables and draws its plot, from the saved results alone."""

import math
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from benchmarks.timing import header, row
from studies.networks import arms, protocol, study, tables
from studies.networks.models import WORKLOADS

# Okabe and Ito's colours.
PLOTTED = {
    "plain": "#000000",
    "clipped": "#999999",
    "H=0.25": "#CC79A7",
    "H=0.5": "#D55E00",
    "H=0.75": "#E69F00",
    "H=1.2": "#0072B2",
    "H=0.5 tree norm": "#009E73",
    "H=0.5 after": "#56B4E9",
}


class Arm(NamedTuple):
    tuned: protocol.Tuned
    fresh: dict[str, np.ndarray]  # Each metric on the fresh seeds.
    steps: float  # To the baseline's final validation loss.
    seconds_per_step: float


Arms = dict[str, dict[str, Arm]]  # By baseline, then by variant.


def read_arms(name: str, folder: Path) -> Arms:
    table = tables.read_table(folder / f"{name}.csv")
    costs = tables.read_rows(folder / f"{name}-costs.csv")
    costs = {each["arm"]: float(each["seconds_per_step"]) for each in costs}
    get, found = table.__getitem__, {baseline: {} for baseline in arms.BASELINES}
    for baseline, variants in found.items():
        for variant in study.variants(name, baseline):
            tuned = protocol.tune(
                get, study.guess(baseline, variant, WORKLOADS[name].steps)
            )
            fresh = {m: protocol.confirm(get, tuned.best, m) for m in get(tuned.best)}
            plain = variants["plain"].fresh if variants else fresh
            steps = protocol.steps_to_reach(
                get, tuned.best, plain["validation_loss"].mean()
            )
            cost = costs.get(f"{baseline}, {variant}", math.nan)
            variants[variant] = Arm(tuned, fresh, steps, cost)
    return found


def interval(values: np.ndarray, form: str) -> str:
    """The mean, and the half-width of its 95% t interval."""
    if not np.isfinite(values).all():
        return f"{np.sum(~np.isfinite(values))} of {len(values)} diverge"
    half = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return f"{values.mean():{form}} ± {half:{form.lstrip('+')}}"


def change(arm: Arm, plain: Arm) -> str:
    """The test loss against the baseline's, seed by seed, in percent."""
    losses, base = arm.fresh["test_loss"], plain.fresh["test_loss"]
    return interval(100 * (losses - base) / base.mean(), "+.1f")


def decades(arm: Arm, plain: Arm) -> str:
    limit = protocol.TOLERANCE * plain.fresh["validation_loss"].mean()
    width, is_cut = protocol.working_decades(arm.tuned.curve, limit)
    return f"{'≥ ' * is_cut}{width:.1f}"


def print_overview(results: dict[str, Arms]) -> None:
    """What a user who tunes H would get: the best on the tuning seeds, confirmed."""
    print("\n## The best plain power for each baseline")
    header("baseline", "workload", "best", "test loss, %", "fewer steps", "decades")
    for baseline in arms.BASELINES:
        for name, found in results.items():
            each = found[baseline]
            powers = [v for v in each if " " not in v and v.startswith(("H=", "sch"))]
            best = min(powers, key=lambda variant: each[variant].tuned.loss)
            arm, plain = each[best], each["plain"]
            gain = f"{plain.steps / arm.steps:.2f}×" if arm.steps < math.inf else "no"
            widths = f"{decades(plain, plain)} → {decades(arm, plain)}"
            row(baseline, name, best, change(arm, plain), gain, widths)


def print_workload(name: str, found: Arms) -> None:
    print(f"\n## {name}")
    names = "best η", "test accuracy, %", "test loss", "against plain, %"
    header("arm", *names, "steps", "seconds", "decades")
    for baseline, variants in found.items():
        for variant, arm in variants.items():
            plain, H = variants["plain"], arm.fresh["learned_H"].mean()
            reached = f"{arm.steps:.0f}", f"{arm.steps * arm.seconds_per_step:.2f}"
            row(
                f"{baseline}, {variant}" + ("" if np.isnan(H) else f" (to {H:.2f})"),
                f"{10**arm.tuned.best.log_rate:.2g}",
                interval(100 * arm.fresh["test_accuracy"], ".1f"),
                interval(arm.fresh["test_loss"], ".3f"),
                "" if arm is plain else change(arm, plain),
                *(reached if arm.steps < math.inf else ("–", "–")),
                decades(arm, plain),
            )


def plot(results: dict[str, Arms]) -> Figure:
    figure = Figure((10, 0.8 + 2.4 * len(results)), layout="constrained")
    grid = figure.subplots(
        len(results), len(arms.BASELINES), sharey="row", squeeze=False
    )
    for (name, found), axes in zip(results.items(), grid, strict=True):
        least = min(arm.tuned.loss for each in found.values() for arm in each.values())
        top = 1.3 * max(each["plain"].tuned.loss for each in found.values())
        for (baseline, variants), ax in zip(found.items(), axes, strict=True):
            for variant in filter(variants.__contains__, PLOTTED):
                curve = variants[variant].tuned.curve
                losses = np.minimum(list(curve.values()), 10 * top)
                style = {"c": PLOTTED[variant], "ls": "--" if " " in variant else "-"}
                width = 2.2 if variant == "plain" else 1.2
                ax.plot(
                    list(curve), losses, marker=".", lw=width, label=variant, **style
                )
            ax.set(title=f"{name}, {baseline}", ylim=(0.96 * least, top))
        axes[0].set_ylabel("validation loss")
    figure.supxlabel("log₁₀ of the peak learning rate")
    lines, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(lines, labels, loc="outside upper center", ncols=4)
    return figure


def write(workloads: list[str], folder: Path, picture: Path) -> None:
    try:
        results = {name: read_arms(name, folder) for name in workloads}
    except KeyError as missing:
        sys.exit(f"{folder} has no result for {missing}. Run the stage `train` first.")
    print_overview(results)
    for name, found in results.items():
        print_workload(name, found)
    plot(results).savefig(picture, dpi=90)
