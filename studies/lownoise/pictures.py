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
    BEST: {"label": "Best of the tuned Adams", "color": "#0072B2", "marker": "D"},
    MUON: {"label": "Muon", "color": "#009E73", "marker": "^"},
    "l-bfgs": {"label": "L-BFGS", "color": "0.35", "marker": "x"},
    BEFORE_ADAM: {
        "label": "H=0.5, then default Adam",
        "color": "#CC79A7",
        "marker": "v",
    },
}
GAIN = "times lower than default Adam"
Gains = dict[str, np.ndarray]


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


def gains(study: Study, table: str, trial: str) -> Gains:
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
    panels = _panels(study)
    for title, trial in zip(panels, ["oscillator", "oscillator-long"], strict=True):
        best = {
            "Oscillator PINN\n(picked as a best case)": gains(study, "example", trial)
        }
        panels[title] = best | panels[title]
    return _dots(panels, [RECIPE, PLAIN, BEST], height=3.7, most=50)


def lengths(study: Study) -> Figure:
    names = [RECIPE, PLAIN, BEST, MUON, "l-bfgs"]
    return _dots(_panels(study), names, height=4.6, most=20)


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
    axes[0].set(ylabel=GAIN, ylim=(0.3, 16))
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


def _panels(study: Study) -> dict[str, dict[str, Gains]]:
    return {
        heading: {title: gains(study, table, name) for name, title in TITLES.items()}
        for heading, table in [("Short runs", "short"), ("Five times longer", "long")]
    }


def _dots(
    panels: dict[str, dict[str, Gains]], names: list[str], height: float, most: float
) -> Figure:
    """A gain above `most` is written out at the edge."""
    figure, axes = plt.subplots(
        1, len(panels), figsize=(8.6, height), sharey=True, layout="constrained"
    )
    shifts = np.linspace(-1, 1, len(names)) * (0.13 + 0.04 * len(names))
    for ax, (heading, lines) in zip(axes, panels.items(), strict=True):
        for name, shift in zip(names, shifts, strict=True):
            places = np.arange(len(lines)) + shift
            gain, low, high = np.transpose([x[name] for x in lines.values()])
            ax.plot(gain, places, linestyle="", markersize=5, **STYLES[name])
            ax.hlines(places, low, high, STYLES[name]["color"], linewidth=0.9)
            for x, place in zip(gain[gain > most], places[gain > most], strict=True):
                text = f"{STYLES[name]['label']}: {float(f'{x:.2g}'):,.0f}× → "
                ax.text(most, place, text, ha="right", va="center", fontsize=8)
        for place in range(0, len(lines), 2):
            ax.axhspan(place - 0.5, place + 0.5, color="0.95", zorder=0)
        ax.axvline(1, color="black", linewidth=0.8)
        ax.set(title=heading, xscale="log", xlim=(0.3, most))
        ax.set_yticks(range(len(lines)), list(lines))
        ax.set_ylim(len(lines) - 0.5, -0.5)
        _ratio_ticks(ax.xaxis)
    label = f"Final loss or error, {GAIN}. Exact gradients, tuned rates, 95% intervals."
    figure.supxlabel(label, fontsize=10)
    _legend(figure, axes[0])
    return figure


def _ratio_ticks(axis: Any) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}×")
    axis.set_minor_locator(NullLocator())


def _legend(figure: Figure, ax: Axes) -> None:
    entries = ax.get_legend_handles_labels()
    spacing = {"handletextpad": 0.3, "columnspacing": 1, "ncols": 5}
    figure.legend(*entries, loc="outside upper center", frameon=False, **spacing)
