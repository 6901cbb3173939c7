"""Signs that an optimizer's runs say nothing about it, and their likely causes."""

import contextlib
import math
from typing import NamedTuple

from powergrad_optax.experiments._judge import search as _search
from powergrad_optax.experiments._judge.search import SEARCH, Run
from powergrad_optax.experiments._trial.options import Options
from powergrad_optax.experiments._trial.runs import Clues, Records, costs_of


class Fault(NamedTuple):
    text: str = ""  # It follows the optimizer's name.
    spoils_trial: bool = False  # Whether no advice can be given, even for the others.


def find_fault(
    records: Records, options: Options, clues: Clues, rounding: float, is_cut: bool
) -> Fault:
    """Values that differ by less than `rounding`, relatively, are the same."""
    valley = _search.find_valley(costs_of(records))
    if valley is None:
        return Fault(f"diverged at every rate. {_why_diverged(options, clues)}")
    start, has_own_value = clues.start, not clues.is_training_loss
    if start is not None and has_own_value and _training_harms(records, valley, start):
        return Fault(
            "got a worse value where the training loss fell. Either evaluate does not"
            f" measure what the loss trains, or {_other_way(options)}",
            spoils_trial=True,
        )
    if start is None and _is_best_untrained(records, valley):
        too_soon = "the search ended too soon, " if is_cut else ""
        return Fault(
            f"did no better at any rate than at {min(valley.costs):.3g}, the lowest."
            f" Either {too_soon}training does not help, or {_other_way(options)}",
            spoils_trial=_is_flat(valley, rounding),
        )
    if _is_flat(valley, rounding):
        cause = _why_flat(records, options, clues, rounding)
        return Fault(f"gave the same value at rates over six decades. {cause}", True)
    if start is not None and not has_trained(records, start, rounding):
        return Fault(
            "did not improve on the initial parameters at any rate."
            f" {_why_stuck(options, clues)}"
        )
    return Fault()


def has_trained(records: Records, start: float, rounding: float) -> bool:
    """Whether the search has found a cost below that of the initial parameters."""
    best = min(x.cost for run, x in records.items() if run.stage == SEARCH)
    return best + rounding * abs(best) < start


def _is_flat(valley: _search.Valley, rounding: float) -> bool:
    best = valley.costs[valley.best]
    same = [
        rate for rate, x in valley.costs.items() if x - best <= rounding * abs(best)
    ]
    return math.log10(max(same) / min(same)) > _search.LEVEL_SPAN


def _is_best_untrained(records: Records, valley: _search.Valley) -> bool:
    """The lowest rate stands in for the initial parameters, which a loop hides."""
    costs = list(valley.costs.values())
    gain = costs[0] - min(costs)
    span = max(x for x in costs if x < math.inf) - min(costs)
    return span > 0 and gain <= min(_search.noise(costs_of(records)), span / 4)


def _training_harms(records: Records, valley: _search.Valley, start: float) -> bool:
    """Overfitting harms too, but then a lower rate trains and gains a good deal."""
    searched = [records[Run(SEARCH, valley.seed, rate)] for rate in valley.costs]
    sound = [record for record in searched if record.cost < math.inf]
    best = min(sound, key=lambda record: record.cost)
    most_trained = min(sound, key=lambda record: record.curve[-1])
    harm, gain = most_trained.cost - start, start - best.cost
    if harm <= 0 or most_trained.curve[-1] >= most_trained.curve[0]:
        return False
    return harm > 4 * gain or best.curve[-1] > best.curve[0]


def _why_diverged(options: Options, clues: Clues) -> str:
    if clues.bad_gradient:
        return clues.bad_gradient
    if clues.start == math.inf:
        return "The value is not finite even before training. Look for NaN in the data."
    return (
        f"Look for NaN in the data, the gradient or the optimizer.{_warm_up(options)}"
    )


def _why_flat(records: Records, options: Options, clues: Clues, rounding: float) -> str:
    ignored = "Probably the factory or the schedule ignores the rate"
    if clues.start is None:
        return (
            f"{ignored}, train does not use tx, or the score does not depend on the"
            " trained parameters. If the rates were all too low, raise learning_rate."
        )
    if has_trained(records, clues.start, rounding):
        return f"{ignored}, or the problem is so easy that the rate does not matter."
    return f"Nothing improved. {_why_stuck(options, clues)}"


def _why_stuck(options: Options, clues: Clues) -> str:
    if clues.bad_gradient:
        return clues.bad_gradient
    cause = "Perhaps the updates are zero or point uphill"
    if clues.is_training_loss:
        return f"{cause}, or the parameters start at a minimum.{_warm_up(options)}"
    return (
        f"{cause}, evaluate does not depend on the trained parameters, or"
        f" {_other_way(options)}{_warm_up(options)}"
    )


def _other_way(options: Options) -> str:
    better = "lower" if options.maximize else "higher"
    return f"{better} values are better, which needs maximize={not options.maximize}."


def _warm_up(options: Options) -> str:
    with contextlib.suppress(Exception):  # For a loop, a schedule may be any object.
        if options.schedule(1.0, options.steps)(0) == 0:
            return (
                " The warm-up starts at 0, which breaks some optimizers, such as"
                " Prodigy: try schedule=lambda rate, steps:"
                " optax.linear_schedule(rate, 0, steps)."
            )
    return ""
