"""Reads the arguments that `trial` and `trial_loop` share."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from powergrad_optax.experiments._runs import checkpoints
from powergrad_optax.experiments._runs.arguments import is_real, plain, read_flag, whole
from powergrad_optax.experiments._trial import optimizers as _optimizers

USUAL_RATE = 1e-3
MOST_SEEDS = 10_000
_FEWEST_TUNING_RUNS = 5


class Options(NamedTuple):
    steps: int
    entries: dict[str, _optimizers.Entry]
    schedule: Callable[[Any, int], Any]
    first_rates: dict[str, float | None]  # None where `trial` is to scout for one.
    maximize: bool
    seeds: int
    seed: int
    max_runs: int | None
    folder: checkpoints.Folder | None
    progress: bool | None

    @property
    def sign(self) -> int:
        """Turns a user's value into a cost, and back."""
        return -1 if self.maximize else 1


def read_options(
    *,
    steps: Any,
    optimizers: Any,
    rivals: Any,
    schedule: Any,
    learning_rate: Any,
    maximize: Any,
    seeds: Any,
    seed: Any,
    max_runs: Any,
    checkpoint: Any,
    trust_checkpoint: Any,
    progress: Any,
) -> Options:
    if schedule is None:
        schedule = _optimizers.default_schedule
    _check_schedule(schedule)
    seeds = whole("seeds", seeds, 0, MOST_SEEDS)
    if seeds < 2:
        raise ValueError(f"seeds must be at least 2 to give an interval, got {seeds}.")
    if max_runs is not None:
        max_runs = whole("max_runs", max_runs, 0)
        if max_runs < (least := seeds + _FEWEST_TUNING_RUNS):
            raise ValueError(
                f"max_runs must be at least seeds + {_FEWEST_TUNING_RUNS}, which is"
                f" {least}, to leave runs for the search. Got {max_runs}."
            )
    entries = _optimizers.read_entries(optimizers, read_flag("rivals", rivals))
    return Options(
        steps=whole("steps", steps, 1, 2**31 - 2),
        entries=entries,
        schedule=schedule,
        first_rates=_read_rates(learning_rate, list(entries)),
        maximize=read_flag("maximize", maximize),
        seeds=seeds,
        seed=whole("seed", seed, 0),
        max_runs=max_runs,
        folder=checkpoints.read_folder(checkpoint, "trial", trust_checkpoint),
        progress=progress,
    )


def require_function(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, got a {type(function).__name__}.")


def _check_schedule(schedule: Any) -> None:
    require_function("schedule", schedule)
    try:
        inspect.signature(schedule, follow_wrapped=False).bind(1.0, 1)
    except ValueError:  # It has no signature to go by.
        pass
    except TypeError:
        raise TypeError(
            "schedule is called as schedule(rate, steps), and must return one, as in"
            " schedule=lambda rate, steps: optax.constant_schedule(rate)."
        ) from None


def _read_rates(given: Any, names: list[str]) -> dict[str, float | None]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, _read_rate("learning_rate", given))
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"learning_rate names {unknown[0]!r}, which is no optimizer of this trial."
            f" They are {names}."
        )
    return {x: _read_rate(f"learning_rate[{x!r}]", given.get(x)) for x in names}


def _read_rate(name: str, rate: Any) -> float | None:
    if rate is None:
        return None
    rate = plain(rate)
    if not is_real(rate):
        raise TypeError(
            f"{name} must be the number at which the search starts, got {rate!r}."
            " A schedule goes in schedule=lambda rate, steps: ..."
        )
    if not 1e-30 <= rate <= 1e30:
        raise ValueError(f"{name} must be positive, from 1e-30 to 1e30, got {rate!r}.")
    return float(rate)
