"""Statistics over the starts of a sweep.

A run that diverged stays in every count. One that was never made, which `xr.concat`
and `where` mark with NaN, is in none.
"""

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr

from powergrad_optax.experiments._runs import migrations


def converged_fraction(
    result: xr.Dataset, within: Any = None, confidence: float = 0.95
) -> xr.Dataset:
    """The paper's f_D(η, T): the fraction of starts that converge within T steps.

    Args:
        result: What `sweep` returned, or a selection from it.
        within: T, by default the sweep's `steps`. A list adds the dimension `within`.
            For merged sweeps of different lengths, give at most the shortest.
        confidence: The level of the Wilson interval.

    Returns:
        `fraction`, and the interval's `low` and `high`, without the dimension `start`.
    """
    hits, z = converged_within(result, within), _quantile(confidence)
    n, fraction = hits.count("start"), hits.mean("start")
    centre = (fraction + z**2 / (2 * n)) / (1 + z**2 / n)
    half = (
        z * (fraction * (1 - fraction) / n + (z / (2 * n)) ** 2) ** 0.5 / (1 + z**2 / n)
    )
    low, high = (centre - half).clip(0, fraction), (centre + half).clip(fraction, 1)
    return xr.Dataset({"fraction": fraction, "low": low, "high": high})


def best_learning_rate(
    result: xr.Dataset, within: Any = None, keyword: str = "learning_rate"
) -> xr.DataArray:
    """The rate at which most starts converge within T steps; of equals, the quickest.

    The fraction at that rate flatters it. To avoid that, choose on some starts and
    score on others.

    Args:
        result: What `sweep` returned, or a selection from it.
        within: T, as in `converged_fraction`.
        keyword: The grid's keyword to choose a value for.

    Returns:
        The best value, over the other dimensions. Where no run converges, it is the
        one with the lowest median final value, and then the fewest divergences. It
        is NaN if every run diverged.
    """
    if keyword not in result.dims:
        raise ValueError(
            f"keyword must be one of {list(result.dims)}, got {keyword!r}."
        )
    hits = converged_within(result, within)
    steps, has_diverged = result["steps_to_converge"], result["outcome"] == "diverged"
    was_made = steps.notnull()
    value = result["final_value"].where(~has_diverged, np.inf).where(was_made)
    diverged = has_diverged.where(was_made).mean("start")
    # Each cost decides among the rates that tie in the costs before it.
    tied = was_made.any("start")
    for cost in (
        -hits.mean("start"),
        steps.where(hits == 1).mean("start").fillna(0),
        value.where(tied, 0).quantile(0.5, "start", method="lower"),
        diverged,
    ):
        cost = cost.drop_vars("quantile", errors="ignore").where(tied)
        tied = cost == cost.min(keyword)
    limits, runs = _step_limits(result), [keyword, "start"]
    if ((hits.max(runs) == 0) & (limits.min(runs) < limits.max(runs))).any():
        raise ValueError(
            "No run converges in time, and the final values cannot be compared, since"
            " these runs come from sweeps of different steps. Select one of the sweeps."
        )
    best, is_known = tied.idxmax(keyword), (tied & (diverged < 1)).any(keyword)
    return best if is_known.all() else best.where(is_known)


def compare(
    result: xr.Dataset,
    first: str | Mapping[str, Any],
    second: str | Mapping[str, Any],
    within: Any = None,
    confidence: float = 0.95,
) -> xr.Dataset:
    """Compares two optimizers start by start.

    Args:
        result: What `sweep` returned, or a selection from it.
        first: An optimizer's name, or a selection such as
            `{"optimizer": "adam", "learning_rate": 0.1}`.
        second: The same, for the other side.
        within: T, as in `converged_fraction`.
        confidence: The level of the interval.

    Returns:
        `difference`, the first's converged fraction minus the second's, with the
        `low` and `high` of Agresti and Min's paired interval; and `sooner` and
        `later`, the numbers of starts from which the first, or the second, converged
        within T and before the other.
    """
    a, b = _select(result, first), _select(result, second)
    if "start_point" in result and (abs(a["start_point"] - b["start_point"]) > 0).any():
        raise ValueError(
            "The two come from sweeps of different starts, so their runs cannot be"
            " paired. Sweep both from the same starts, or use converged_fraction."
        )
    if within is None:
        within = _common_steps(a, b)
    hits_a, hits_b = converged_within(a, within), converged_within(b, within)
    a, b = a["steps_to_converge"], b["steps_to_converge"]
    return paired_mean(hits_a - hits_b, confidence).assign(
        sooner=((hits_a == 1) & (a < b)).sum("start"),
        later=((hits_b == 1) & (b < a)).sum("start"),
    )


def paired_mean(differences: xr.DataArray, confidence: float) -> xr.Dataset:
    """The mean over the starts of differences in [-1, 1], with an interval.

    Agresti and Min add half a start each at -1 and +1, and one at 0, so that
    agreement on a few starts is not mistaken for certainty.
    """
    n, mean = differences.count("start") + 2, differences.mean("start")
    centre = differences.sum("start") / n
    variance = ((differences**2).sum("start") + 1) / n - centre**2
    half = _quantile(confidence) * (variance / n) ** 0.5
    low, high = (centre - half).clip(-1, mean), (centre + half).clip(mean, 1)
    return xr.Dataset({"difference": mean, "low": low, "high": high})


def converged_within(result: xr.Dataset, within: Any) -> xr.DataArray:
    """1 or 0 for each run, and NaN for one that was never made."""
    steps = _common_steps(result) if within is None else min(_lengths(result))
    limits = np.asarray(steps if within is None else within)
    is_numbers = limits.dtype.kind in "iuf" and limits.ndim <= 1 and limits.size
    if not (is_numbers and ((limits >= 0) & (limits <= steps)).all()):
        raise ValueError(
            f"within must be from 0 to the sweep's {steps:.0f} steps, got {within!r}."
        )
    if limits.ndim:
        limits = xr.DataArray(limits, {"within": limits})
    taken = result["steps_to_converge"]
    return (taken <= limits).where(taken.notnull())


def _step_limits(result: xr.Dataset) -> xr.DataArray:
    if not (isinstance(result, xr.Dataset) and "steps_to_converge" in result):
        raise TypeError("result must be the dataset that sweep returned.")
    if not result.sizes.get("start"):
        raise ValueError("result must keep the dimension start, with a start or more.")
    limits = migrations.sweep_result(result)["step_limit"]
    return limits.where(result["steps_to_converge"].notnull())


def _lengths(*results: xr.Dataset) -> list[float]:
    """The `steps` of the sweeps that the runs come from."""
    limits = np.unique(np.hstack([np.ravel(_step_limits(x)) for x in results]))
    return limits[~np.isnan(limits)].tolist() or [np.inf]


def _common_steps(*results: xr.Dataset) -> float:
    shortest, *others = _lengths(*results)
    if others:
        raise ValueError(
            f"The runs come from sweeps of {shortest:.0f} and of {others[-1]:.0f}"
            f" steps. Pass within={shortest:.0f} or less, or select one of the sweeps."
        )
    return min(shortest, np.finfo(float).max)


def _select(result: xr.Dataset, side: str | Mapping[str, Any]) -> xr.Dataset:
    selection = {"optimizer": side} if isinstance(side, str) else dict(side)
    try:
        return result.sel(selection, drop=True)
    except KeyError:
        known = {key: result[key].values.tolist() for key in selection if key in result}
        raise ValueError(f"The result has no {selection}. It has {known}.") from None


def _quantile(confidence: float) -> float:
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be between 0 and 1, got {confidence!r}.")
    return NormalDist().inv_cdf((1 + confidence) / 2)
