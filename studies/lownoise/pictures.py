"""The study's pictures, drawn from its tables."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from studies.lownoise import noise
from studies.lownoise.optimizers import (
    ADAM,
    ADAM_RIVALS,
    BEFORE_ADAM,
    MUON,
    PLAIN,
    RECIPE,
)
from studies.runner import Study

TITLES = {
    "image": "Neural field",
    "pinn": "Burgers PINN",
    "splats": "Gaussian splats",
    "ode": "Neural ODE",
    "table": "Tabular network",
}
BEST = "best rival"
STYLES = {
    RECIPE: {"label": "h_adam, H=0.75", "color": "#D55E00", "marker": "o"},
    PLAIN: {"label": "Adam, b2=0.99 (no power)", "color": "#56B4E9", "marker": "s"},
    BEST: {"label": "Best tuned Adam", "color": "#0072B2", "marker": "D"},
    MUON: {"label": "Muon", "color": "#009E73", "marker": "^"},
    "l-bfgs": {"label": "L-BFGS", "color": "0.35", "marker": "x"},
    BEFORE_ADAM: {
        "label": "H=0.5, then default Adam",
        "color": "#CC79A7",
        "marker": "v",
    },
}
GAIN = "times lower than default Adam"


def draw(study: Study) -> None:
    study.images.mkdir(parents=True, exist_ok=True)
    pictures = {
        "headline": headline,
        "low-noise": lengths,
        "low-noise-batches": batch_sizes,
        "low-noise-agreement": agreement,
    }
    for name, make in pictures.items():
        figure = make(study)
        figure.savefig(study.images / f"{name}.png", dpi=130)
        plt.close(figure)


def gains(study: Study, table: str, trial: str) -> dict[str, np.ndarray]:
    """Each optimizer's gain over default Adam, and the ends of its interval."""
    rows = study.read(table, trial)
    found = {
        row["optimizer"]: 1
        / np.array([row[f"effect{x}"] for x in ("", "_high", "_low")])
        for row in rows
    }
    if rivals := [found[name] for name in ADAM_RIVALS if name in found]:
        found[BEST] = max(rivals, key=lambda gain: gain[0])
    for row in study.read("lbfgs", trial):
        if row["steps"] == rows[0]["steps"]:
            found["l-bfgs"] = np.full(3, rows[0]["value"] / row["value"])
    return found


def headline(study: Study) -> Figure:
    figure, ax = plt.subplots(figsize=(7.2, 3.4), layout="constrained")
    lines = {title: gains(study, "short", name) for name, title in TITLES.items()}
    lines = {
        "Oscillator PINN (our best case)": gains(study, "example", "oscillator")
    } | lines
    lines["Neural field, in batches of 16"] = gains(study, "batches", "image-16")
    _dots(ax, lines, [RECIPE, PLAIN, BEST])
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def lengths(study: Study) -> Figure:
    figure, axes = plt.subplots(
        1, 2, figsize=(9, 4.4), sharex=True, sharey=True, layout="constrained"
    )
    for ax, table in zip(axes, ("short", "long"), strict=True):
        lines = {title: gains(study, table, name) for name, title in TITLES.items()}
        _dots(ax, lines, [RECIPE, PLAIN, BEST, MUON, "l-bfgs"])
        ax.set_title(f"{study.read(table)[0]['steps']:,} steps")
    _legend(figure, axes[0])
    return figure


def batch_sizes(study: Study) -> Figure:
    figure, axes = plt.subplots(
        1, 5, figsize=(10, 3), sharey=True, layout="constrained"
    )
    for ax, (name, title) in zip(axes, TITLES.items(), strict=True):
        trials = {
            row["batch_size"]: gains(study, "batches", row["trial"])
            for row in study.read("batches")
            if row["trial"].startswith(f"{name}-")
        }
        sizes = sorted(trials)
        for i, optimizer in enumerate([RECIPE, PLAIN, BEFORE_ADAM]):
            gain, low, high = np.transpose([trials[size][optimizer] for size in sizes])
            places = np.multiply(sizes, (sizes[-1] / sizes[0]) ** (0.03 * (i - 1)))
            ax.plot(places, gain, markersize=4, **STYLES[optimizer])
            ax.vlines(places, low, high, STYLES[optimizer]["color"], linewidth=0.7)
        ax.set(xscale="log", yscale="log", title=title, xlabel="batch size")
        ax.set_xticks(sizes, [*map(str, sizes[:-1]), "full"])
        ax.axhline(1, color="black", linewidth=0.8)
        ax.minorticks_off()
    _ratio_ticks(axes[0].yaxis)
    axes[0].set_ylabel(GAIN)
    _legend(figure, axes[0])
    return figure


def agreement(study: Study) -> Figure:
    rules = study.read("rule")
    figure, axes = plt.subplots(
        1, len(rules), figsize=(10, 3), sharey=True, layout="constrained"
    )
    for ax, rule in zip(axes, rules, strict=True):
        pair, x = (rule["optimizer"], rule["rival"]), np.array([0, 1])
        ax.plot(*noise.points(study, *pair, False), "x", c="0.4", label="fitted to")
        ax.plot(x, np.exp(rule["slope"] * x + rule["intercept"]), c="0.4", label="fit")
        ax.plot(*noise.points(study, *pair, True), "o", c="#D55E00", label="held out")
        ax.axhline(1, color="black", linewidth=0.8)
        rival = "default Adam" if rule["rival"] == ADAM else STYLES[PLAIN]["label"]
        ax.set_title(f"{STYLES[pair[0]]['label']},\nagainst {rival}", fontsize=10)
        ax.set(yscale="log", xlabel="cosine between two batches' gradients")
    _ratio_ticks(axes[0].yaxis)
    axes[0].set_ylabel("times lower")
    _legend(figure, axes[0])
    return figure


def _dots(ax: Axes, lines: dict[str, dict[str, np.ndarray]], names: list[str]) -> None:
    for name, shift in zip(names, np.linspace(-1, 1, len(names)), strict=True):
        places = np.arange(len(lines)) + shift * (0.13 + 0.04 * len(names))
        missing = np.full(3, np.nan)
        gain, low, high = np.transpose([x.get(name, missing) for x in lines.values()])
        ax.plot(gain, places, linestyle="", markersize=5, **STYLES[name])
        ax.hlines(places, low, high, STYLES[name]["color"], linewidth=0.9)
    for place in range(0, len(lines), 2):
        ax.axhspan(place - 0.5, place + 0.5, color="0.95", zorder=0)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel=f"final loss or error, {GAIN}")
    ax.set(ylim=(len(lines) - 0.5, -0.5))
    ax.set_yticks(range(len(lines)), list(lines))
    _ratio_ticks(ax.xaxis)


def _ratio_ticks(axis: Any) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}×")
    axis.set_minor_locator(NullLocator())


def _legend(figure: Figure, ax: Axes) -> None:
    entries = ax.get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=5, frameon=False)
