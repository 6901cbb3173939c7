"""`trial_loop`: a trial whose runs are made by the user's own training loop."""

import functools
import os
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, Future
from typing import Any

import xarray as xr

from powergrad_optax.experiments._judge.search import Run
from powergrad_optax.experiments._runs import settings
from powergrad_optax.experiments._runs.arguments import read_flag
from powergrad_optax.experiments._trial import options as _options
from powergrad_optax.experiments._trial.driver import run_trial
from powergrad_optax.experiments._trial.from_loop import rate_state, worker
from powergrad_optax.experiments._trial.optimizers import Factory
from powergrad_optax.experiments._trial.runs import (
    Clues,
    Identity,
    Job,
    Maker,
    Record,
    Records,
    draw_seeds,
)


def trial_loop(
    train: Callable[[Any, int], Any],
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
    rate_in_state: bool = False,
    trust_checkpoint: bool = False,
) -> xr.Dataset:
    """Tells which optimizer suits your own training loop, and at which learning rate.

    It searches and judges as `trial` does, with about `14 + seeds` calls of `train`
    for each optimizer. Each call gets a new `tx`, so your step compiles each time,
    unless `rate_in_state` lets JAX's compilation cache serve it.

    Args:
        train: `train(tx, seed)` trains a fresh model with the optimizer `tx`, and
            returns its score, or `(score, metrics)` with a dict of numbers. It may be
            any Python. All its randomness should come from `seed`, an int below 2³¹
            which the runs that are compared share. A run has diverged if its score is
            NaN or infinitely bad, or if it raises a `FloatingPointError` or fails a
            check of Equinox or `checkify`. Any other exception stops the trial, and so
            does a score that is infinitely good.
        steps: The optimizer's updates in a run. It only shapes the schedule.
        optimizers: As in `trial`. `tx` is whatever
            `factory(learning_rate=schedule(rate, steps))` returns.
        schedule: As in `trial`. The rate is a Python float, unless `rate_in_state`.
        learning_rate: Where the search starts: a number, or one for each name. It is
            no bound. By default it is 0.001.
        maximize: Whether a higher score is better.
        max_runs: As in `trial`.
        rivals: As in `trial`.
        seeds: As in `trial`.
        seed: Where all seeds come from.
        checkpoint: A folder that keeps finished runs. To resume, a few saved runs are
            made again, and the folder is refused unless they agree.
        progress: As in `trial`.
        executor: Any `concurrent.futures.Executor`, such as Dask's
            `client.get_executor()`, to make runs side by side. By default they are
            made one after another, in your thread.
        rate_in_state: Whether `tx.init` puts the peak rate into the state, from which
            `tx.update` builds the schedule and the optimizer. All runs of an optimizer
            are then one program. The factory's own state is `state.inner_state`.
        trust_checkpoint: Whether to use saved runs without making any again. Pass it
            if your training does not repeat to a thousandth.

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
    _options.require_function("train", train)
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got {executor!r}."
            " With Dask, pass client.get_executor()."
        )
    rate_in_state = read_flag("rate_in_state", rate_in_state)
    options = _options.read_options(
        steps=steps,
        optimizers=optimizers,
        rivals=rivals,
        schedule=schedule,
        learning_rate=learning_rate,
        maximize=maximize,
        seeds=seeds,
        seed=seed,
        max_runs=max_runs,
        checkpoint=checkpoint,
        trust_checkpoint=trust_checkpoint,
        progress=progress,
    )
    rates = {name: x or _options.USUAL_RATE for name, x in options.first_rates.items()}
    options = options._replace(first_rates=rates)
    maker = _LoopMaker(train, options, executor, rate_in_state)
    return run_trial(options, maker).assign_attrs(evaluate="train")


class _LoopMaker(Maker):
    def __init__(
        self,
        train: Callable[[Any, int], Any],
        options: _options.Options,
        executor: Executor | None,
        rate_in_state: bool,
    ) -> None:
        self._train, self._options, self._executor = train, options, executor
        self._rate_in_state = rate_in_state
        self._callers = settings.capture() if executor else settings.Settings()

    def submit(self, job: Job) -> Future[Record]:
        # One callable, so that no executor looks inside its arguments.
        task = functools.partial(
            worker.make_run,
            self._train,
            self._options.entries[job.optimizer].factory,
            self._options._replace(entries={}),
            rate=job.run.rate,
            seed=self.seed_of(job.run),
            rate_in_state=self._rate_in_state,
            callers=self._callers,
            task_id=uuid.uuid4().hex,
        )
        return self._executor.submit(task) if self._executor else _call_now(task)

    def describe(self, job: Job) -> str:
        return (
            f"trial_loop was running {job.optimizer!r} at the rate {job.run.rate} with"
            f" the seed {self.seed_of(job.run)}. If that run diverged, let train return"
            " NaN."
        )

    def seed_of(self, run: Run) -> int:
        return int(draw_seeds(self._options.seed, run)[0]) % 2**31

    def identify(self) -> Identity:
        return Identity({"function": "trial_loop"}, evidence={})

    def find_clues(self, records: dict[str, Records]) -> Clues:
        return Clues(hint=rate_state.HINT if self._rate_in_state else "")


def _call_now(task: Callable[[], Record]) -> Future[Record]:
    future: Future[Record] = Future()
    try:
        future.set_result(task())
    except Exception as error:
        future.set_exception(error)
    return future
