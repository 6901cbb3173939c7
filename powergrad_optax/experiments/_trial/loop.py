"""`trial_loop`: a trial whose runs are made by the user's own training loop."""

import contextlib
import functools
import math
import numbers
import os
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, Future
from typing import Any

import jax
import numpy as np
import xarray as xr

from powergrad_optax.experiments._judge.runs import Run
from powergrad_optax.experiments._runs import checkpoints
from powergrad_optax.experiments._trial import store as _store
from powergrad_optax.experiments._trial.faults import Clues
from powergrad_optax.experiments._trial.optimizers import Factory
from powergrad_optax.experiments._trial.options import (
    USUAL_RATE,
    Options,
    read_options,
    require_function,
)
from powergrad_optax.experiments._trial.protocol import Maker, run_protocol
from powergrad_optax.experiments._trial.records import Job, Record, draw_seeds, to_cost
from powergrad_optax.experiments._trial.results import to_dataset

Train = Callable[[Any, int], Any]


def trial_loop(
    train: Train,
    steps: int,
    *,
    optimizers: Mapping[str, Factory] | Factory | None = None,
    schedule: Callable[[float, int], Any] | None = None,
    learning_rate: float | Mapping[str, float] | None = None,
    maximize: bool = False,
    max_runs: int | None = None,
    rivals: bool = False,
    seeds: int = 5,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> xr.Dataset:
    """Tells which optimizer suits your own training loop, and at which learning rate.

    It searches and judges as `trial` does, with about `14 + seeds` calls of `train`
    for each optimizer. Each call gets a new `tx`, so your step compiles each time.

    Args:
        train: `train(tx, seed)` trains a fresh model with the optimizer `tx`, and
            returns its score, or `(score, metrics)` with a dict of numbers. It may be
            any Python. All its randomness should come from `seed`, an int below 2³¹
            which the runs that are compared share. A score that is not finite, or a
            `FloatingPointError`, means that the run diverged. Any other exception
            stops the trial.
        steps: The optimizer's updates in a run. It only shapes the schedule.
        optimizers: As in `trial`. `tx` is whatever
            `factory(learning_rate=schedule(rate, steps))` returns.
        schedule: As in `trial`. The rate is a Python float.
        learning_rate: Where the search starts: a number, or one for each name. It is
            no bound. By default it is 0.001.
        maximize: Whether a higher score is better.
        max_runs: As in `trial`.
        rivals: As in `trial`.
        seeds: As in `trial`.
        seed: Where all seeds come from.
        checkpoint: A folder that keeps finished runs. It is matched on the names,
            `steps`, `seed`, `maximize` and `learning_rate` alone, so name a new one
            whenever you change `train`, a factory or the schedule.
        progress: As in `trial`.
        executor: Any `concurrent.futures.Executor`, such as Dask's
            `client.get_executor()`, to make runs side by side. By default they are
            made one after another, in your thread.

    Returns:
        A dataset like that of `trial`, without `training_loss` and `has_trained`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax
        >>> from powergrad_optax import experiments
        >>> def loss(p):
        ...     return 1e-6 + jnp.sum(jnp.array([1, 1e-4]) * p**2)
        >>> def train(tx, seed):
        ...     p = jax.random.uniform(jax.random.key(seed), (2,), minval=1, maxval=2)
        ...     state = tx.init(p)
        ...     for _ in range(20):
        ...         updates, state = tx.update(jax.grad(loss)(p), state)
        ...         p = optax.apply_updates(p, updates)
        ...     return loss(p)
        >>> result = experiments.trial_loop(
        ...     train, 20, optimizers={"sgd": optax.sgd}, learning_rate=0.1
        ... )
        >>> bool(result["value"].max() < 1e-3)
        True
    """
    require_function("train", train)
    _check_executor(executor)
    options = read_options(
        steps=steps,
        optimizers=optimizers,
        rivals=rivals,
        schedule=schedule,
        learning_rate=learning_rate,
        maximize=maximize,
        seeds=seeds,
        seed=seed,
        max_runs=max_runs,
    )
    rates = {name: rate or USUAL_RATE for name, rate in options.first_rates.items()}
    options = options._replace(first_rates=rates)
    folder = checkpoints.read_folder(checkpoint, "trial", _store.FORMAT_VERSION)
    store = None if folder is None else _open_checkpoint(folder, options)
    if folder is not None and any(folder.path.glob("optimizer*.npz")):
        warnings.warn(
            f"The runs in the checkpoint {folder.path} are taken on trust, since"
            " trial_loop cannot tell whether train, a factory or the schedule has"
            " changed. If one has, name a new folder.",
            stacklevel=2,
        )

    def seed_of(run: Run) -> int:
        return int(draw_seeds(options.seed, run)[0]) % 2**31

    def submit(job: Job) -> Future[Record]:
        # One callable, so that no executor looks inside its arguments.
        task = functools.partial(
            _make_run,
            train,
            options.entries[job.optimizer].factory,
            functools.partial(options.schedule, job.run.rate, options.steps),
            seed=seed_of(job.run),
            steps=options.steps,
            sign=options.sign,
            x64=jax.config.jax_enable_x64,  # pyright: ignore[reportAttributeAccessIssue]
        )
        return _call_now(task) if executor is None else executor.submit(task)

    def describe(job: Job) -> str:
        return (
            f"trial_loop was running {job.optimizer!r} at the rate {job.run.rate} with"
            f" the seed {seed_of(job.run)}. If that run diverged, let train return NaN."
        )

    outcome = run_protocol(options, Maker(submit, describe), store, progress)
    result = to_dataset(outcome.records, options, seed_of, Clues())
    return result.assign_attrs(evaluate="train", trusted_runs=outcome.loaded)


def _check_executor(executor: Any) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got {executor!r}."
            " With Dask, pass client.get_executor()."
        )


def _open_checkpoint(folder: checkpoints.Folder, options: Options) -> _store.Store:
    settings = _store.describe("trial_loop", options)
    _store.read_manifest(folder, settings)
    checkpoints.write_manifest(folder, "unknown", settings=settings, evidence={})
    return _store.Store(folder, list(options.entries))


def _call_now(task: Callable[[], Record]) -> Future[Record]:
    future: Future[Record] = Future()
    try:
        future.set_result(task())
    except Exception as error:
        future.set_exception(error)
    return future


def _make_run(
    train: Train,
    factory: Factory,
    make_schedule: Callable[[], Any],
    *,
    seed: int,
    steps: int,
    sign: int,
    x64: bool,
) -> Record:
    """Runs in the worker, and returns only numbers and text."""
    began = time.perf_counter()
    # Another thread or process would otherwise train in less precision than the caller.
    with jax.enable_x64(True) if x64 else contextlib.nullcontext():
        tx = factory(learning_rate=make_schedule())
        try:
            score, metrics = _read_answer(train(tx, seed))
        except FloatingPointError as error:
            return Record(math.inf, stopped_by=repr(error))
    seconds = time.perf_counter() - began
    return Record(to_cost(score, sign), seconds / steps, metrics=metrics)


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
