"""Plots of the plane: a landscape with trajectories, and the fate of each start."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from matplotlib import colors, ticker
from matplotlib.axes import Axes

from powergrad_optax.experiments._landscapes import Landscape
from powergrad_optax.experiments._plots import curves

# Light enough all through for a trajectory of any colour to show.
_SHADES = colors.LinearSegmentedColormap.from_list("shades", ["#ffffff", "#a3aebb"])


def plot_landscape(
    landscape: Landscape,
    result: xr.Dataset | None = None,
    *,
    decades: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draws a landscape's contours and minimum, with a sweep's starts and paths.

    Args:
        landscape: A landscape in two dimensions.
        result: A sweep of it, or a selection. Every path that it recorded is drawn.
        decades: Whether to use a shade for each decade, and not even levels.
        ax: Where to draw.

    Returns:
        The axes. A colour bar is added beside them.
    """
    if not isinstance(landscape, Landscape) or len(landscape.domain) != 2:
        raise ValueError(
            "landscape must be a Landscape in two dimensions, such as"
            " Landscape(function, [(-4, 4), (-4, 4)])."
        )
    if result is not None and result.sizes.get("coordinate") != 2:
        raise ValueError("result must be a sweep with points in two dimensions.")
    x, y = np.meshgrid(*(np.linspace(a, b, 301) for a, b in landscape.domain))
    points = np.stack([x.ravel(), y.ravel()], 1)
    values = np.ma.masked_invalid(jax.jit(jax.vmap(landscape.function))(points))
    # Rounding can take a minimum of 0 a little below it.
    if decades and not (values.max() > 0 and values.min() >= -1e-6 * values.max()):
        raise ValueError(f"decades=True needs values >= 0, got {values.min():.3g}.")
    ax, levels, norm = curves.axes(ax), 12, None
    if decades:
        # From the thousandth lowest: the floor of a bowl has decades without end.
        lowest = np.quantile(values[values > 0].compressed(), 0.001)
        first, last = np.floor(np.log10(lowest)), np.ceil(np.log10(values.max()))
        levels, norm = 10 ** np.arange(first, max(last, first + 1) + 1), "log"
        values = np.maximum(values, levels[0] * 1.001)
    filled = ax.contourf(x, y, values.reshape(x.shape), levels, cmap=_SHADES, norm=norm)
    ax.contour(filled, colors="#5b6673", linewidths=0.3, linestyles="-")
    ax.figure.colorbar(filled, ax=ax).ax.set_title("V", fontsize="medium")
    if result is not None:
        starts = result["start_point"].transpose("coordinate", ...).values
        size = np.clip(2000 / starts[0].size, 2, 20)
        ax.scatter(
            *starts, s=size, c="white", edgecolors="black", lw=size / 40, zorder=3
        )
        if "path" in result:
            _draw_paths(ax, curves.along(result["path"], "step"))
    if landscape.minimizer is not None:
        ax.plot(*landscape.minimizer, "*", ms=13, c="#F0E442", mec="black", zorder=4)
    ax.set(xlim=landscape.domain[0], ylim=landscape.domain[1], xlabel="x", ylabel="y")
    curves.legend(ax)
    return ax


def _draw_paths(ax: Axes, paths: xr.DataArray) -> None:
    for curve in curves.split(paths, "start", "step", "coordinate"):
        x, y = curve.data.transpose("coordinate", "step", ...).values
        lines = ax.plot(x, y, lw=1.2, ms=4, markevery=[-1], **curve.style)
        lines[0].set_label(curve.label)


def plot_starts(
    result: xr.Dataset,
    *,
    coordinates: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Maps which starts converge, shaded by how soon, and which do not.

    Args:
        result: A sweep, or a selection from it, with one optimizer and grid point.
        coordinates: The two labels of `coordinate` to show; by default the first two.
        ax: Where to draw.

    Returns:
        The axes. A colour bar is added beside them.
    """
    steps = curves.only(result["steps_to_converge"], "start").values
    outcome = curves.only(result["outcome"], "start").values
    points = curves.along(result["start_point"], "coordinate")
    known = points["coordinate"].values.tolist()
    chosen = known[:2] if coordinates is None else list(coordinates)
    if not (set(chosen) <= set(known) and len(chosen) == min(2, len(known))):
        raise ValueError(f"coordinates must be two of {known}, got {coordinates!r}.")
    points = points.sel(coordinate=chosen).transpose("coordinate", ...)
    rows = points.values.reshape(len(chosen), -1)
    x, y = rows[0], rows[1] if len(rows) == 2 else np.zeros(len(steps))
    ax, size = curves.axes(ax), np.clip(20_000 / len(steps), 1, 25)
    hit = outcome == "converged"
    soon = np.maximum(steps[hit], 1)
    norm = colors.LogNorm(*((soon.min(), soon.max() + 1) if hit.any() else (1, 10)))
    dots = ax.scatter(x[hit], y[hit], size, soon, cmap="viridis", norm=norm, lw=0)
    bar = ax.figure.colorbar(dots, ax=ax, label="steps to converge", format="{x:,.0f}")
    bar.ax.yaxis.set_minor_formatter(ticker.LogFormatter(minor_thresholds=(2, 0.4)))
    for name, marker, shade in ("out of steps", ".", "silver"), ("diverged", "x", "k"):
        if (those := outcome == name).any():
            ax.scatter(x[those], y[those], size, shade, marker=marker, lw=1, label=name)
    names = "xy" if known == [0, 1] else [f"start: {curves.plain(c)}" for c in chosen]
    ax.set(**dict(zip(("xlabel", "ylabel"), names, strict=False)))
    curves.legend(ax)
    return ax
