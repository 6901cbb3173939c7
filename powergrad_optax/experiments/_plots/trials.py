"""A trial in panels: its tuning, its training curves and its verdicts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from powergrad_optax.experiments._plots import curves as _curves
from powergrad_optax.experiments._trial import read_result


def plot_trial(result: xr.Dataset, *, axes: Sequence[Axes] | None = None) -> Figure:
    """Draws a trial's value against the rate, its training curves and its effects.

    A line joins the runs of the search, and small dots are the rounds. A star marks
    the final runs' rate and median, and a cross at the top a rate that diverged. A
    training curve is the median over the seeds, and its band their range. Each effect
    has its 95% interval. A result of `trial_loop` has no training curves.

    Args:
        result: What `trial` or `trial_loop` returned.
        axes: Three axes to draw on, or two without training curves. By default, those
            of a new figure.

    Returns:
        The figure.
    """
    result = read_result(result)
    panels = [_draw_tuning, _draw_training, _draw_effects]
    if "training_loss" not in result:
        panels.remove(_draw_training)
    if axes is None:
        from matplotlib import pyplot  # It picks a backend, so only when needed.

        size = 4.3 * len(panels), max(4, 0.4 * result.sizes["optimizer"])
        _, axes = pyplot.subplots(1, len(panels), figsize=size, layout="constrained")
    if axes is None or isinstance(axes, Axes) or len(axes) not in (len(panels), 3):
        count = "three" if len(panels) == 3 else "two"
        raise ValueError(
            f"axes must be {count} axes, as from pyplot.subplots(1, {len(panels)})."
        )
    axes = list(axes)
    if len(axes) > len(panels):
        axes.pop(1).set_axis_off()
    colours = _curves.distinct_colours(result.sizes["optimizer"])
    for draw, ax in zip(panels, axes, strict=True):
        draw(result, colours, ax)
    figure: Any = axes[0].figure
    return figure


def _draw_tuning(result: xr.Dataset, colours: list[str], ax: Axes) -> None:
    rates, tried = result["rate"].values, result["tuning_value"].values
    finals, ends = np.median(result["value"].values, axis=1), []
    for i, colour in enumerate(colours):
        searched = np.isfinite(tried[i]).sum(0).argmax()  # The seed with the most runs.
        values, rounds = tried[i, :, searched], np.delete(tried[i], searched, 1)
        finite, diverged = np.isfinite(values), np.isinf(tried[i]).any(1)
        ax.plot(rates[finite], values[finite], "o-", color=colour, ms=3, lw=1.2)
        ax.plot(rates, rounds, ".", color=colour, ms=3, alpha=0.5)
        best = result["learning_rate"].values[i]
        ax.plot(best, finals[i], "*", color=colour, ms=13, mec="white", zorder=3)
        top = np.full(diverged.sum(), 0.98 - 0.02 * i)
        ax.plot(
            rates[diverged], top, "x", color=colour, transform=ax.get_xaxis_transform()
        )
        ends.extend(values[finite][:1])
    is_loss = result.attrs["evaluate"] == "training loss"
    ax.set(xscale="log", xlabel="peak learning rate", title="Tuning")
    ax.set_ylabel(f"{'training loss' if is_loss else 'value'}; {_good_way(result)}")
    if not result.attrs["maximize"]:
        _scale(ax, tried, ends)
    elif ends:  # The runs that blew up lie below the rest.
        high, low = tried[np.isfinite(tried)].max(), min(ends)
        if tried[np.isfinite(tried)].min() < (bottom := 2 * low - high) < high:
            ax.set_ylim(bottom, high + 0.1 * (high - low))


def _draw_training(result: xr.Dataset, colours: list[str], ax: Axes) -> None:
    steps, losses = result["step"].values, result["training_loss"].values
    for name, runs, colour in zip(
        result["optimizer"].values, losses, colours, strict=True
    ):
        ax.plot(
            steps, np.median(runs, 0), color=colour, lw=1.2, label=_curves.plain(name)
        )
        ax.fill_between(steps, runs.min(0), runs.max(0), color=colour, alpha=0.15, lw=0)
    ax.set(xlabel="step", ylabel="training loss", title="Training at the best rate")
    _scale(ax, losses, losses[..., 0])
    _curves.legend(ax)


def _scale(ax: Axes, values: np.ndarray, first: Any) -> None:
    """Keeps runs that blew up from flattening the rest: `first` sets the top."""
    values, first = values[np.isfinite(values)], np.asarray(first)[np.isfinite(first)]
    if not values.size or not first.size:
        return
    low, high = values.min(), first.max()
    if low > 0:
        ax.set_yscale("log")
        if values.max() > (top := 10 * max(high, low)):
            ax.set_ylim(low * (low / top) ** 0.05, top)
    elif values.max() > (top := 2 * high - low) > low:
        ax.set_ylim(low - 0.1 * (high - low), top)


def _draw_effects(result: xr.Dataset, colours: list[str], ax: Axes) -> None:
    ratios = result.attrs["scale"] == "ratio"
    names = "effect", "effect_low", "effect_high", "grid_margin"
    effects = np.array([result[name].values for name in names])
    with np.errstate(divide="ignore"):
        effects = np.log(effects) if ratios else effects
    sizes = np.abs(effects[:3])
    reach = 1.15 * (sizes.max(initial=0, where=np.isfinite(sizes)) or 1)
    reach = min(reach, 300) if ratios else reach

    def place(x: Any) -> Any:
        x = np.clip(x, -reach, reach)
        return np.exp(x) if ratios else x

    for i, (effect, low, high, margin) in enumerate(effects.T):
        ax.plot(
            place([-margin, margin]), [i, i], color="0.87", lw=12, solid_capstyle="butt"
        )
        if np.isfinite(result["value"].values[i]).any():
            ax.plot(place([low, high]), [i, i], color=colours[i], lw=2)
        marker = "o" if np.isfinite(effect) else "x"
        ax.plot(place(effect), i, marker, color=colours[i], clip_on=False)
    labels = [
        f"{_curves.plain(name)}\n{verdict}"
        for name, verdict in zip(
            result["optimizer"].values, result["verdict"].values, strict=True
        )
    ]
    ax.axvline(place(0), color="0.4", lw=0.8)
    if ratios:
        ax.set_xscale("log")
        if reach < np.log(30):
            steps = (
                ticker.MaxNLocator(5)
                if reach < np.log(2.5)
                else ticker.LogLocator(subs=(1, 2, 5))
            )
            ax.xaxis.set(
                major_locator=steps,
                major_formatter="{x:g}",
                minor_locator=ticker.NullLocator(),
            )
    ax.set_yticks(range(len(labels)), labels, fontsize="small")
    ax.set(
        xlim=place([-reach, reach]), ylim=(len(labels) - 0.5, -0.5), title="Verdicts"
    )
    kind = "ratio to" if ratios else "difference from"
    ax.set_xlabel(f"{kind} the baseline; {_good_way(result)}")


def _good_way(result: xr.Dataset) -> str:
    return "higher is better" if result.attrs["maximize"] else "lower is better"
