"""Plots of a sweep's statistics. Each draws on the axes it is given, or on new ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from powergrad_optax.experiments._plots import curves
from powergrad_optax.experiments._statistics import converged_fraction

_LOG_RATE = "log₁₀ η"


def _dashes(i: int) -> Any:
    """Solid, dashed, dotted, and then a dash with more and more dots."""
    return ("-", "--", ":")[i] if i < 3 else (0, (6, 1.5) + (1, 1.5) * (i - 2))


def plot_converged_fraction(
    result: xr.Dataset,
    within: Any = None,
    *,
    x: str = "learning_rate",
    ax: Axes | None = None,
) -> Axes:
    """Plots f_D against log₁₀η for each optimizer, with 95% Wilson intervals.

    Args:
        result: What `sweep` returned, or a selection from it.
        within: T, by default the sweep's `steps`, or a list of several.
        x: The grid's keyword along the horizontal axis.
        ax: Where to draw.

    Returns:
        The axes.
    """
    stats = curves.along(converged_fraction(result, within), x)
    if "within" not in stats.dims:
        stats = stats.expand_dims("within")
    stats, ax = _in_order(stats, x).sortby("within", ascending=False), curves.axes(ax)
    at, label = _scale(stats[x])
    for curve in curves.split(stats, x, "within"):
        for i in range(stats.sizes["within"]):
            one, colour = curve.data.isel(within=i), curve.style["color"]
            style = curve.style | {"ls": _dashes(i), "ms": 3.5}
            ax.plot(at, one["fraction"], label=None if i else curve.label, **style)
            if len(at) > 1 and not isinstance(at[0], str):
                ax.fill_between(at, one["low"], one["high"], fc=colour, alpha=0.15)
            else:
                ax.vlines(at, one["low"], one["high"], colour, lw=6, alpha=0.3)
    if np.ndim(within):
        for i, limit in enumerate(stats["within"].values):
            ax.plot([], ls=_dashes(i), c="grey", label=f"T = {limit:,.0f}")
    ax.set(xlabel=label, ylabel="fraction converged", ylim=(-0.03, 1.03))
    curves.legend(ax)
    return ax


def plot_mean_value(
    result: xr.Dataset,
    seconds_per_step: Mapping[str, float] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plots the value, averaged over the starts, against steps or against time.

    A curve ends with a cross where one of its runs diverges.

    Args:
        result: A sweep made with `record_at`, and usually `stop_at_target=False`.
        seconds_per_step: Each optimizer's cost, which turns steps into time.
        ax: Where to draw.

    Returns:
        The axes.
    """
    if "value" not in result:
        raise ValueError("result has no recorded values. Pass record_at to sweep.")
    mean = result["value"].mean("start") if "start" in result.dims else result["value"]
    mean = curves.along(mean, "step")
    lines = list(curves.split(mean, "step"))
    costs = {} if seconds_per_step is None else dict(seconds_per_step)
    if seconds_per_step is not None and (
        missing := [c.optimizer for c in lines if c.optimizer not in costs]
    ):
        raise ValueError(f"seconds_per_step has no cost for {missing[0]!r}.")
    ax = curves.axes(ax)
    for curve in lines:
        curve = curve._replace(data=curve.data.dropna("step"))  # Never recorded.
        at = curve.data["step"] * costs.get(curve.optimizer, 1)
        shown = np.flatnonzero(np.isfinite(curve.data))
        label = curve.label + (" (diverges)" if len(shown) < len(at) else "")
        every = 0.15 if len(shown) > 10 else None
        ax.plot(at, curve.data, label=label, markevery=every, ms=3.5, **curve.style)
        if len(shown) < len(at):
            ax.plot(at[shown[-1:]], curve.data[shown[-1:]], "x", c=curve.style["color"])
            ax.update_datalim([(at[-1], 1)], updatey=False)
    finite = mean.values[np.isfinite(mean.values)]
    if finite.size and 0 < 100 * finite.min() < finite.max():
        ax.set_yscale("log")
    if mean["step"].max() > 10 * mean["step"].median():  # Records crowd the start.
        ax.set_xscale("log", nonpositive="mask")
    ax.set(xlabel="seconds" if costs else "steps", ylabel="mean value")
    curves.legend(ax)
    return ax


def plot_heat_map(
    result: xr.Dataset,
    within: int | None = None,
    *,
    x: str = "learning_rate",
    y: str = "H",
    ax: Axes | None = None,
) -> Axes:
    """Shades the converged fraction over two keywords of the grid.

    Args:
        result: A sweep, or a selection from it, with one optimizer.
        within: T, by default the sweep's `steps`.
        x: The keyword along the horizontal axis.
        y: The keyword along the vertical axis.
        ax: Where to draw.

    Returns:
        The axes. A colour bar is added beside them.
    """
    fraction = curves.only(converged_fraction(result, within)["fraction"], y, x)
    fraction, ax = _in_order(_in_order(fraction, x), y), curves.axes(ax)
    image = ax.imshow(fraction, "viridis", vmin=0, vmax=1, origin="lower")
    for axis, dim in (ax.xaxis, x), (ax.yaxis, y):
        at, label = _scale(fraction[dim])
        every = len(at) // 10 + 1
        form = ".3g" if label == _LOG_RATE else ".6g"
        ticks = [f"{v:{form}}" if isinstance(v, float) else v for v in at[::every]]
        axis.set_ticks(range(0, len(at), every), ticks)
        axis.set_label_text(label)
    ax.set_aspect("auto")
    ax.figure.colorbar(image, ax=ax, label="fraction converged")
    return ax


def _in_order(data: curves.Data, dim: str) -> curves.Data:
    return data.sortby(dim) if data[dim].dtype.kind in "if" else data


def _scale(keyword: xr.DataArray) -> tuple[list[Any], str]:
    """Where a keyword's values lie along an axis, and the axis's label."""
    values = keyword.values
    if values.dtype.kind not in "if":
        return [curves.plain(value) for value in values], curves.plain(keyword.name)
    if keyword.name == "learning_rate" and (values > 0).all():
        return np.log10(values).tolist(), _LOG_RATE
    return values.tolist(), curves.plain(keyword.name)
