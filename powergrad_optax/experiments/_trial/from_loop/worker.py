"""One run of the user's loop, in whichever thread or process the executor chose."""

import math
import numbers
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from powergrad_optax.experiments._runs import settings
from powergrad_optax.experiments._trial.from_loop.rate_state import with_rate_in_state
from powergrad_optax.experiments._trial.options import Options
from powergrad_optax.experiments._trial.runs import Record, read_failed_check, to_cost


def make_run(
    train: Callable[[Any, int], Any],
    factory: Callable[..., Any],
    options: Options,
    *,
    rate: float,
    seed: int,
    rate_in_state: bool,
    callers: settings.Settings,
    task_id: str,  # Without it, Dask would answer with an earlier, equal task's error.
) -> Record:
    """Returns only numbers and text."""

    def build(rate: Any) -> Any:
        return factory(learning_rate=options.schedule(rate, options.steps))

    began = time.perf_counter()
    with settings.applied(callers):
        tx = with_rate_in_state(build, rate) if rate_in_state else build(rate)
        try:
            score, metrics = _read_answer(train(tx, seed))
        except Exception as error:
            if not (message := read_failed_check(error)):
                raise
            return Record(math.inf, stopped_by=message)
    seconds = (time.perf_counter() - began) / options.steps
    return Record(to_cost(score, options.sign), seconds, metrics=metrics)


def _read_answer(answer: Any) -> tuple[float, dict[str, float]]:
    score, metrics = answer, {}
    if isinstance(answer, tuple) and len(answer) == 2:
        score, metrics = answer
    if not isinstance(metrics, Mapping) or not all(isinstance(k, str) for k in metrics):
        raise TypeError(
            "train must return a score, or a score and a dict of named numbers, such as"
            " (loss, {'accuracy': a}). Its second value is a"
            f" {type(metrics).__name__}."
        )
    if isinstance(_unwrap(score), bool):
        raise TypeError("train must return a real number as its score, got a bool.")
    metrics = {k: _read_number(f"the metric {k!r}", x) for k, x in metrics.items()}
    return _read_number("its score", score), metrics


def _read_number(name: str, value: Any) -> float:
    if isinstance(number := _unwrap(value), numbers.Real):
        return float(number)
    got = type(number).__name__
    if shape := getattr(value, "shape", None):
        got += f" of shape {tuple(shape)}"
    raise TypeError(f"train must return one real number as {name}, got {got}.")


def _unwrap(value: Any) -> Any:
    """The Python number in a scalar of any array library."""
    is_scalar = getattr(value, "shape", None) == () and hasattr(value, "item")
    return value.item() if is_scalar and not np.ma.is_masked(value) else value
