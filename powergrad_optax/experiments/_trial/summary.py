"""`summary`: a trial's result as a table, and what to do about it."""

import math
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from powergrad_optax.experiments._runs.text import aligned
from powergrad_optax.experiments._trial import judge as _judge


def summary(result: xr.Dataset) -> str:
    """Describes a trial: a table, the advice, and what limits it.

    Args:
        result: What `trial` returned.

    Returns:
        The text. If `trial` named the optimizers, its last line is the code for the
        recommended one.
    """
    require_trial(result)
    sentences = " ".join(_advise(result)), *_qualify(result)
    parts = [aligned(_tabulate(result)), "", *(_wrap(text) for text in sentences)]
    if code := result["code"].sel(optimizer=result.attrs["recommended"]).item():
        parts += ["", f"tx = {code}"]
    return "\n".join(parts)


def require_trial(result: Any) -> None:
    if not isinstance(result, xr.Dataset) or "pair_verdict" not in result:
        raise TypeError("result must be the dataset that trial returned.")
    names = np.ravel(result["optimizer"])
    needed = {result.attrs["baseline"], result.attrs["recommended"]}
    if not {"optimizer", "seed"} <= set(result.sizes) or not needed <= set(names):
        raise ValueError(
            "result must keep its seeds, its baseline and its recommended optimizer."
        )


def _wrap(text: str) -> str:
    """Names are quoted, and stay on one line."""
    kept = '"'.join(
        x.replace(" ", "\0") if i % 2 else x for i, x in enumerate(text.split('"'))
    )
    return textwrap.fill(
        kept, 88, break_on_hyphens=False, break_long_words=False
    ).replace("\0", " ")


def _tabulate(result: xr.Dataset) -> Iterator[list[str]]:
    metrics = list(result["metric"].values) if "metrics" in result else []
    compared = result.sizes["optimizer"] > 1
    judged = [f"{result.attrs['scale']} (95% interval)", "verdict"]
    yield [
        "optimizer",
        "rate",
        f"median {_quantity(result)}",
        *metrics,
        *judged * compared,
    ]
    for name in result["optimizer"].values:
        one = result.sel(optimizer=name)
        rate, verdict = one["learning_rate"].item(), one["verdict"].item()
        medians = [
            np.median(one["value"]),
            *(np.median(one["metrics"].sel(metric=m)) for m in metrics),
        ]
        judged = ["" if verdict == "baseline" else _interval(one), verdict]
        yield [
            name,
            f"{rate:.3g}" if rate > 0 else "none",
            *(f"{x:.4g}" if math.isfinite(x) else "diverged" for x in medians),
            *judged * compared,
        ]


def _quantity(result: xr.Dataset) -> str:
    return "value" if result.attrs["evaluate"] == "evaluate" else "loss"


def _interval(one: xr.Dataset) -> str:
    effect, low, high = (one[f"effect{end}"].item() for end in ("", "_low", "_high"))
    if np.isinf(one["value"]).any():
        return "diverged"
    if low == (0 if one.attrs["scale"] == "ratio" else -math.inf):
        return "the baseline diverged"
    return f"{effect:.3g} ({low:.3g} to {high:.3g})"


def _advise(result: xr.Dataset) -> Iterator[str]:
    baseline, winner = result.attrs["baseline"], result.attrs["recommended"]
    names = result["optimizer"].values[_judge.rank(result["value"].values)]
    chosen = result.sel(optimizer=winner)
    rate = chosen["learning_rate"].item()

    def beats(rival: str) -> bool:
        return chosen["pair_verdict"].sel(rival=rival).item() == "better"

    if not rate > 0:
        yield "No optimizer can be recommended."
        return
    use = f'"{winner}" at a peak learning rate of {rate:.3g}'
    if len(names) == 1:
        yield f"Use {use}."
        return
    if winner == baseline:
        yield f"Keep {use}: no other optimizer was shown to be better."
    else:
        yield f'Use {use}: it beats "{baseline}".'
    second = next(name for name in names if name != winner)
    if names[0] != winner:
        yield f'"{second}" had lower values, but its lead is not established.'
    elif second == baseline:
        yield "That is also the runner-up."
    elif beats(second):
        yield f'It {"also " * (winner != baseline)}beats the runner-up, "{second}".'
    else:
        yield f'It was not shown to beat the runner-up, "{second}".'
    if plain := chosen["without_power"].item():
        if beats(plain):
            yield f'The power helps: without it, as "{plain}", it is worse.'
        else:
            yield f'The power gets no credit: "{plain}" lacks it, and may do as well.'
    elif any(result["without_power"].values):
        yield "The power was not shown to help here."


def _qualify(result: xr.Dataset) -> Iterator[str]:
    values, seeds = result["value"].values, result.sizes["seed"]
    diverged, has_rate = np.isinf(values).sum(1), result["learning_rate"].values > 0
    undecided = (result["verdict"].values == "undecided") & (diverged == 0)
    needed, low, high, margin = (
        result[name].values
        for name in ("seeds_needed", "effect_low", "effect_high", "grid_margin")
    )
    mirrored = 1 / margin if result.attrs["scale"] == "ratio" else -margin
    is_open = (low < mirrored) | (high > margin)

    def names(chosen: Any) -> str:
        *most, last = (f'"{name}"' for name in result["optimizer"].values[chosen])
        return f"{', '.join(most)} and {last}" if most else last

    if (found := ~has_rate).any():
        yield f"{names(found)} diverged at every rate."
    for i in np.flatnonzero(has_rate & (diverged > 0)):
        yield f"{names([i])} diverged on {diverged[i]} of {seeds} seeds."
    if (found := has_rate & ~result["has_trained"].values).any():
        yield f"No rate of {names(found)} improved on the initial parameters."
    if (found := result["at_bound"].values).any():
        yield f"The best rate of {names(found)} lies at the bound of the search."
    if (found := (diverged == 0) & (values == values[:, :1]).all(1)).any():
        yield (
            f"All seeds agree exactly for {names(found)}, so they say nothing about"
            " other initial parameters or batches."
        )
    if (found := undecided & is_open).any():
        # The least that would decide fails half the time.
        more = max(2 * seeds, math.ceil(1.5 * needed.max(initial=0, where=needed > 0)))
        yield (
            f"{seeds} seeds are too few to decide on {names(found)}. Call trial again"
            f" with seeds={more}: given the same checkpoint folder in both calls, it"
            " repeats neither the tuning nor these seeds."
        )
    if (found := undecided & ~is_open).any():
        yield (
            f"For {names(found)}, the choice of rates could explain any gap to the"
            " baseline, so more seeds are unlikely to decide."
        )
