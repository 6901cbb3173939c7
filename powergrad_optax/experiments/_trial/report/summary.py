"""`summary`: a trial's result as a table, and what to do about it."""

import math
import textwrap
from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr

from powergrad_optax.experiments._judge.search import ROUNDS
from powergrad_optax.experiments._runs.text import aligned
from powergrad_optax.experiments._trial.options import MOST_SEEDS
from powergrad_optax.experiments._trial.report.advice import find_collapses, rank
from powergrad_optax.experiments._trial.report.results import read_result

_MOST_DIGITS = 8
_LOWERED = """The rate of {} was lowered, because runs near it diverged. If the rate was
not the cause, a higher one may do better."""
_CUT_SHORT = """max_runs cut the search short for {}, so a better rate may exist. Raise
it, and the same checkpoint folder goes on from here."""
_AT_BOUND = "The best rate of {} lies at the bound of the search."
_NO_VALLEY = """The search found no clear valley for {}: its lowest or its highest rate
did about as well as its best. No verdict goes against such an optimizer. Try a
learning_rate beyond the rates that plot_trial shows."""
_SAME_SEEDS = """All seeds agree exactly for {}, so they say nothing about other initial
parameters or batches."""


def summary(result: xr.Dataset) -> str:
    """Describes a trial: a table, the advice, and what limits it.

    Args:
        result: What `trial` or `trial_loop` returned.

    Returns:
        The text. If the trial named the optimizers and can recommend one, its last
        line is the code for that one.
    """
    result = read_result(result)
    way = "Higher" if result.attrs["maximize"] else "Lower"
    if result.attrs["withheld"]:
        advice, code = "No optimizer can be recommended.", ""
        rest = list(_after_no_advice(result))
    else:
        advice = " ".join([*_advise(result), *_credit_the_power(result)])
        rest = list(_explain_undecided(result))
        code = result["code"].sel(optimizer=result.attrs["recommended"]).item()
    paragraphs = f"{way} is better. {advice}", *_qualify(result), *rest
    parts = [aligned(_tabulate(result)), "", *map(_wrap, paragraphs)]
    if code:
        parts += ["", f"tx = {code}"]
    return "\n".join(parts)


def _tabulate(result: xr.Dataset) -> Iterator[list[str]]:
    metrics = list(result["metric"].values) if "metrics" in result else []
    is_compared = result.sizes["optimizer"] > 1
    is_loss = result.attrs["evaluate"] == "training loss"
    quantity = "training loss" if is_loss else "value"
    header = ["optimizer", "rate", f"median {quantity}", *metrics]
    if is_compared:
        header += [f"{result.attrs['scale']} (95% interval)", "verdict"]
    yield header
    digits = _digits_to_tell_apart(np.median(result["value"], axis=1), 4)
    for name in result["optimizer"].values:
        one = result.sel(optimizer=name)
        rate, value = one["learning_rate"].item(), np.median(one["value"])
        row = [name, f"{rate:.3g}" if rate > 0 else "none"]
        row.append(f"{value:.{digits}g}" if math.isfinite(value) else "diverged")
        for metric in metrics:
            values = one["metrics"].sel(metric=metric).dropna("seed")
            row.append(f"{np.median(values):.4g}" if values.size else "undefined")
        if is_compared:
            row += [_interval(one), one["verdict"].item()]
        yield row


def _interval(one: xr.Dataset) -> str:
    effect, low, high = (one[f"effect{end}"].item() for end in ("", "_low", "_high"))
    if one["verdict"].item() == "baseline":
        return ""
    if diverged := np.isinf(one["value"].values).sum():
        return f"diverged on {diverged} of {one.sizes['seed']}"
    if math.isinf(effect) or (effect == 0 and one.attrs["scale"] == "ratio"):
        return "diverged" if one["verdict"] == "worse" else "the baseline diverged"
    tie = 1 if one.attrs["scale"] == "ratio" else 0
    digits = _digits_to_tell_apart([low, high, tie], 3)
    return f"{effect:.{digits}g} ({low:.{digits}g} to {high:.{digits}g})"


def _digits_to_tell_apart(numbers: Iterable[float], fewest: int) -> int:
    different = set(numbers)
    for digits in range(fewest, _MOST_DIGITS):
        if len({f"{x:.{digits}g}" for x in different}) == len(different):
            return digits
    return _MOST_DIGITS


def _advise(result: xr.Dataset) -> Iterator[str]:
    baseline, winner = result.attrs["baseline"], result.attrs["recommended"]
    ranked = result.isel(optimizer=rank(result))
    rate = result["learning_rate"].sel(optimizer=winner).item()
    use = f'"{winner}" at a peak learning rate of {rate:.3g}'
    if result.sizes["optimizer"] == 1:
        yield f"Use {use}."
        return
    if winner != baseline:
        yield f'Use {use}: it beats "{baseline}", at the best rates that were found.'
        if not _has_better_median(result, winner, baseline):
            yield "Unlike the medians, that verdict also counts the tuning rounds."
    elif (result["verdict"] == "better").any():
        yield f"Keep {use}: what beats it on a typical seed is not safe on all."
    else:
        yield f"Keep {use}: no other optimizer was shown to be better."
    safe = ranked["optimizer"].values[np.isnan(find_collapses(ranked))]
    if (second := next((name for name in safe if name != winner), None)) is None:
        return
    if second == baseline:
        yield "That is also the runner-up."
    elif _beats(result, winner, second):
        yield f'It beats the runner-up, "{second}".'
    elif safe[0] == second and _has_better_median(result, second, winner):
        yield f'"{second}" had better values, but was not shown to beat "{baseline}".'
    else:
        yield f'It was not shown to beat the runner-up, "{second}".'


def _has_better_median(result: xr.Dataset, name: str, rival: str) -> bool:
    mine, theirs = np.median(result["value"].sel(optimizer=[name, rival]), axis=1)
    return mine > theirs if result.attrs["maximize"] else mine < theirs


def _credit_the_power(result: xr.Dataset) -> Iterator[str]:
    ranked = result.isel(optimizer=rank(result))
    names, plains = ranked["optimizer"].values, ranked["without_power"].values
    is_better = (plains != "") & (ranked["verdict"].values == "better")
    has_won = is_better & np.isnan(find_collapses(ranked))
    if not has_won.any():
        if any(plains) and not is_better.any():
            yield "The power was not shown to help here."
        return
    best, plain = names[has_won][0], plains[has_won][0]
    if _beats(result, best, plain):
        yield f'The power helps: "{best}" beats "{plain}", which lacks it.'
    else:
        yield (
            f'The gain may not come from H, since "{plain}" may do as well without the'
            " power."
        )
    rivals = names[ranked["is_rival"].values]
    if unbeaten := [name for name in rivals if not _beats(result, best, name)]:
        yield (
            f"But the power was not shown to beat its rivals: {_quote(unbeaten)} may do"
            " as well or better."
        )
    elif len(rivals):
        yield f"The power also beats its rivals, {_quote(rivals)}."
    elif best == result.attrs["recommended"]:
        yield "To see whether simpler means do as well, call again with rivals=True."


def _qualify(result: xr.Dataset) -> Iterator[str]:
    names, values = result["optimizer"].values, result["value"].values
    faults, errors = result["fault"].values, result["stopped_by"].values
    diverged, seeds = np.isinf(values).sum(1), result.sizes["seed"]
    for fault in dict.fromkeys(filter(None, faults)):
        yield f"{_quote(names[faults == fault])} {fault}"
    for i in np.flatnonzero((result["learning_rate"].values > 0) & (diverged > 0)):
        yield (
            f'"{names[i]}" diverged on {diverged[i]} of {seeds} seeds, so a lower rate'
            f" may be safer.{_credit_other_seeds(result, names[i])}"
        )
    collapses = find_collapses(result)
    for i in np.flatnonzero(np.isfinite(collapses)):
        yield (
            f'"{names[i]}" is not advised, because it collapsed: one of its runs ended'
            f" at {collapses[i]:.4g}, against a median of {np.median(values[i]):.4g}."
            " A lower rate or gradient clipping may steady it."
        )
    for error in dict.fromkeys(filter(None, errors)):
        yield (
            f"Some runs of {_quote(names[errors == error])} count as diverged, because"
            f" a runtime check stopped them: {error}"
        )
    rounds = result["tuning_value"].sel(tuning_seed=slice(1, ROUNDS)).values
    is_sound, has_valley = diverged == 0, result["has_valley"].values
    is_cut, at_bound = result["cut_short"].values, result["at_bound"].values
    notes = {
        _LOWERED: is_sound & np.isinf(rounds).any((1, 2)),
        _CUT_SHORT: is_cut,
        _AT_BOUND: at_bound & (faults == ""),
        _NO_VALLEY: ~(has_valley | is_cut | at_bound) & (faults == ""),
        _SAME_SEEDS: is_sound & (values == values[:, :1]).all(1),
    }
    yield from (note.format(_quote(names[x])) for note, x in notes.items() if x.any())
    if leaves := result.attrs.get("idle_leaves", "").splitlines():
        more = [f"{len(leaves) - 5} more leaves"] * (len(leaves) > 5)
        yield (
            f"The gradient of {_join([f'init(key){x}' for x in leaves[:5]] + more)} was"
            " exactly zero, at the start and after some training. If that is not meant,"
            " look for argmax, round or stop_gradient in the loss. State that a loop"
            " updates, such as running statistics, needs an NNX module or trial_loop."
        )
    if "hint" in result.attrs and (any(faults) or diverged.any()):
        yield result.attrs["hint"]


def _credit_other_seeds(result: xr.Dataset, name: str) -> str:
    """One diverged run rules an optimizer out, however good its other runs are."""
    winner, sign = result.attrs["recommended"], -1 if result.attrs["maximize"] else 1
    values = result["value"].sel(optimizer=[name, winner])
    mine, theirs = values.where(np.isfinite(values)).median("seed").values
    if not sign * mine < sign * theirs:
        return ""
    return (
        f' On the other seeds "{name}" had a better median than "{winner}", {mine:.4g}'
        f" against {theirs:.4g}, so it may be the best choice once it is stable."
    )


def _explain_undecided(result: xr.Dataset) -> Iterator[str]:
    is_sound = np.isfinite(result["value"].values).all(1)
    rest = result.isel(optimizer=(result["verdict"].values == "undecided") & is_sound)
    names, needed = rest["optimizer"].values, rest["seeds_needed"].values
    gains = {name: _largest_gain(rest.sel(optimizer=name)) for name in names}
    if bounds := [f'{gain} for "{name}"' for name, gain in gains.items() if gain]:
        yield f"The runs rule out a gain of more than {_join(bounds)}."
    if unbounded := [name for name, gain in gains.items() if not gain]:
        yield f"No gain is ruled out for {_quote(unbounded)}."
    if (needed > 0).any():
        # With just enough seeds, chance would leave half of the trials undecided.
        more = max(2 * result.sizes["seed"], math.ceil(1.5 * np.nanmax(needed)))
        more = min(more, MOST_SEEDS)
        call = f"seeds={more}"
        if max_runs := result.attrs["max_runs"]:
            call += f" and max_runs={max_runs + more - result.sizes['seed']}"
        yield (
            f"More seeds may decide on {_quote(names[needed > 0])}. Call again with"
            f" {call}: given the same checkpoint folder in both calls, only the new"
            " seeds run."
        )
    elif (result["verdict"] == "undecided").any():
        yield _another_way_to_decide(result)


def _another_way_to_decide(result: xr.Dataset) -> str:
    is_open = np.isin(result["verdict"], ["baseline", "undecided"])
    rest, keep = result.isel(optimizer=is_open), result.attrs["recommended"]
    if rest["cut_short"].any():
        return "To decide the rest, call again with a higher max_runs."
    if not rest["has_valley"].all():
        step = "call again with a learning_rate beyond the rates that were tried"
    elif np.isinf(rest["value"]).any():
        step = "add gradient clipping or a longer warm-up to what diverged"
    else:
        step = "try more steps, or judge on a value with less noise"
    return f'More seeds are unlikely to decide. Go on with "{keep}", or {step}.'


def _after_no_advice(result: xr.Dataset) -> Iterator[str]:
    """For a baseline that was unsteady. A fault names its own remedy."""
    ranked = result.isel(optimizer=rank(result))
    names, is_steady = ranked["optimizer"].values, np.isnan(find_collapses(ranked))
    is_sound = ranked["fault"].values == ""
    if result.attrs["baseline"] not in names[is_sound & ~is_steady]:
        return
    steady = names[is_sound & is_steady]
    other = f' Or take "{steady[0]}", which was steady.' if len(steady) else ""
    yield f"Add gradient clipping or a longer warm-up, and call again.{other}"


def _largest_gain(one: xr.Dataset) -> str:
    """Over the baseline, rounded up. It is empty if the interval has no such end."""
    maximize, margin = one.attrs["maximize"], one["grid_margin"].item()
    end = one["effect_high" if maximize else "effect_low"].item()
    if one.attrs["scale"] == "difference":
        gain, unit = (end if maximize else -end) + margin, ""
    else:
        gain, unit = 100 * (end * margin - 1 if maximize else 1 - end / margin), "%"
    if not math.isfinite(gain) or (unit and not maximize and gain > 99):
        return ""
    if gain <= 0:
        return f"0{unit}"
    step = 10.0 ** (math.floor(math.log10(gain)) - 1)
    return f"{math.ceil(gain / step) * step:g}{unit}"


def _beats(result: xr.Dataset, name: str, rival: str) -> bool:
    return result["pair_verdict"].sel(optimizer=name, rival=rival).item() == "better"


def _quote(names: Iterable[str]) -> str:
    return _join([f'"{name}"' for name in names])


def _join(items: list[str]) -> str:
    *most, last = items
    return f"{', '.join(most)} and {last}" if most else last


def _wrap(text: str) -> str:
    """Names are quoted, and stay on one line."""
    kept = '"'.join(
        x.replace(" ", "\0") if i % 2 else x for i, x in enumerate(text.split('"'))
    )
    return textwrap.fill(
        kept, 88, break_on_hyphens=False, break_long_words=False
    ).replace("\0", " ")
