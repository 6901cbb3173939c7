"""The paper's three figures, and one of the orbit."""

from typing import Any

import jax
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import powergrad_optax as pg
from powergrad_optax.experiments._landscapes import Landscape
from powergrad_optax.experiments._paper import runs
from powergrad_optax.experiments._paper.methods import PAPER
from powergrad_optax.experiments._paper.runs import Setup
from powergrad_optax.experiments._plots import (
    colour,
    plot_converged_fraction,
    plot_landscape,
    plot_mean_value,
)
from powergrad_optax.experiments._sweep import sweep

Data = dict[str, xr.Dataset]


def gradients(data: Data, setup: Setup) -> Figure:
    figure = Figure((9, 3.8), layout="constrained")
    scenes = [
        ("Steep: x²/4 + 3y²", lambda p: p[0] ** 2 / 4 + 3 * p[1] ** 2, (2, 1), 1.4),
        (
            "Near a saddle: x² − y²/4",
            lambda p: p[0] ** 2 - p[1] ** 2 / 4,
            (0.15, 0.04),
            0.2,
        ),
    ]
    for ax, (title, f, point, side) in zip(figure.subplots(1, 2), scenes, strict=True):
        plot_landscape(Landscape(f, [(-2 * side, 2 * side)] * 2), ax=ax)
        g, h = np.array(
            jax.jit(_both_gradients, static_argnums=0)(f, np.array(point, float))
        )
        for name, label, arrow in ("gd", "g", g), ("h-gd", "h", h):
            ax.quiver(
                *point,
                *(-0.5 * arrow),
                color=colour(name),
                label=f"−{label}/2",
                angles="xy",
                scale_units="xy",
                scale=1,
                width=0.012,
            )
        ax.plot(*point, "ko", ms=4)
        ax.set(title=title, aspect="equal")
        ax.legend(loc="lower left")
    return figure


def _both_gradients(f: Any, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    g = jax.grad(f)(point)
    return g, pg.signed_power(g, 0.5)


def values(data: Data, setup: Setup) -> Figure:
    figure = Figure((12, 5.8))  # A layout engine would take seconds over many axes.
    figure.subplots_adjust(0.055, 0.09, 0.985, 0.95, wspace=0.36, hspace=0.36)
    for name, row in zip(runs.BOUNDED, figure.subplots(2, 4), strict=True):
        plot_landscape(setup.landscape(name), data[name], ax=row[0]).set(title=name)
        costs = data["costs"]["seconds_per_step"].sel(landscape=name).to_series()
        # A run that diverges counts at the function's upper bound, as in its score.
        bounded = data[name].assign(
            value=data[name]["value"].clip(max=runs.BOUNDED[name])
        )
        for ax, base in zip(row[1:], ("nag", "amsgrad", "adam"), strict=True):
            pair = bounded.sel(optimizer=[base, f"h-{base}"])
            plot_mean_value(pair, costs.to_dict(), ax=ax)
            ax.set(xlabel="seconds for one run", yscale="linear")
            ax.set_ylim(0, 1.05 * bounded["value"].mean("start").max().item())
    return figure


def fractions(data: Data, setup: Setup) -> Figure:
    figure = Figure((10, 14))
    sides = {"left": 0.1, "right": 0.98}
    maps = figure.subplots(
        1,
        3,
        gridspec_kw=sides
        | {"top": 0.975, "bottom": 0.83, "right": 0.95, "wspace": 0.42},
    )
    grid = sides | {"top": 0.76, "bottom": 0.04, "wspace": 0.06, "hspace": 0.1}
    columns = figure.subplots(
        len(PAPER), 3, sharex=True, sharey=True, gridspec_kw=grid
    ).T
    for name, top, column in zip(runs.UNBOUNDED, maps, columns, strict=True):
        scored = runs.scored(data[name])
        plot_landscape(setup.landscape(name), scored, decades=True, ax=top).set(
            title=name
        )
        for ax, method in zip(column, PAPER, strict=True):
            plot_converged_fraction(scored.sel(optimizer=method), setup.limits, ax=ax)
            ax.get_legend().remove()
            ax.set(ylabel=method, facecolor="white" if method[0] == "h" else "#f0f0f0")
            ax.label_outer()
    lines, labels = columns[0, 0].get_legend_handles_labels()
    figure.legend(
        lines[1:], labels[1:], loc="center", bbox_to_anchor=(0.54, 0.777), ncols=3
    )
    figure.supylabel("fraction converged within T steps", x=0.012, y=0.4)
    return figure


def orbit(data: Data, setup: Setup) -> Figure:
    figure = Figure((9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    rate, steps = 2.5, np.arange(13)
    path = sweep(
        runs.PARABOLA,
        {"h-gd": pg.h_gd},
        {"learning_rate": rate, "H": [1, 0.5]},
        np.array([[0.05]]),
        steps[-1],
        None,
        record_at=steps,
        record_paths=True,
    )["path"].squeeze()
    for name, H in ("gd", 1), ("h-gd", 0.5):
        left.plot(steps, path.sel(H=H), "o-", ms=4, color=colour(name), label=name)
    radius = runs.predicted_orbit(rate)
    left.hlines([-radius, radius], 0, steps[-1], "grey", "--", label="±η²/4")
    left.set(title=f"On θ²/2 at η = {rate}", xlabel="steps", ylabel="θ", ylim=(-4, 4))
    left.legend(loc="upper left", ncols=3)

    sizes = abs(data["parabola"]["path"]).median(["start", "step"]).values.ravel()
    rates = np.array(setup.rates)
    right.loglog(rates, runs.predicted_orbit(rates), "--", color="grey", label="η²/4")
    right.loglog(rates, sizes, "o", color=colour("h-gd"), label="h-gd, measured")
    right.axvspan(2, 2 * rates.max(), color="#f0f0f0", label="gd diverges")
    right.set(title="The radius of the orbit", xlabel="η", ylabel="|θ|")
    right.legend()
    return figure


# Each file, with its caption and what draws it.
FIGURES = {
    "figure-1.png": ("The gradient g and the power gradient h", gradients),
    "figure-2.png": ("The mean value against CPU time", values),
    "figure-3.png": ("The converged fraction, with 95% intervals", fractions),
    "orbit.png": ("The two-state orbit of h-GD", orbit),
}
