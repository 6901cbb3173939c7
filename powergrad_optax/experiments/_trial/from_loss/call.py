"""`trial`: optimizers, each at its best learning rate, compared on one model."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import optax
import xarray as xr
from jax.sharding import Mesh

from powergrad_optax.experiments._runs import contents, devices
from powergrad_optax.experiments._runs.threads import thread_pool
from powergrad_optax.experiments._trial.driver import run_trial
from powergrad_optax.experiments._trial.from_loss import batches
from powergrad_optax.experiments._trial.from_loss.maker import LossMaker
from powergrad_optax.experiments._trial.from_loss.problem import (
    Problem,
    Traced,
    trace_problem,
)
from powergrad_optax.experiments._trial.from_loss.training import Trainer
from powergrad_optax.experiments._trial.optimizers import Factory
from powergrad_optax.experiments._trial.options import read_options, require_function


def trial(
    loss: Callable[[Any, Any, Any], Any],
    init: Callable[[Any], Any],
    steps: int,
    *,
    data: Any = None,
    batch_size: int | None = None,
    evaluate: Callable[[Any], Any] | None = None,
    metrics: Callable[[Any], Mapping[str, Any]] | None = None,
    optimizers: Mapping[str, Factory] | Factory | None = None,
    schedule: Callable[[Any, int], optax.ScalarOrSchedule] | None = None,
    seeds: int = 5,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    threads: int | None = None,
    mesh: Mesh | None = None,
    learning_rate: float | Mapping[str, float] | None = None,
    maximize: bool = False,
    max_runs: int | None = None,
    rivals: bool = False,
    trust_checkpoint: bool = False,
) -> xr.Dataset:
    """Tells which optimizer suits a model, and at which learning rate.

    Each optimizer gets the same search for its rate, runs at that rate on fresh
    seeds, and is judged against the first. That takes about `14 + seeds` runs each.
    Choose `trial_loop` instead if you have a training loop of your own, and `sweep`
    to follow many starts on one small function.

    Args:
        loss: `loss(params, batch, key)` returns a scalar.
        init: `init(key)` returns any pytree, such as a dict or an NNX or Equinox
            module. Its floating and complex arrays are trained; in NNX, only
            `nnx.Param`, and the other state is carried from step to step.
        steps: The number of updates in a run.
        data: A pytree of arrays with one leading axis. Without it, `batch` is None.
        batch_size: The rows for each step, shuffled anew in each epoch. By default,
            `batch` is all of `data`.
        evaluate: `evaluate(params)` returns the scalar to tune and judge on. By
            default it is the loss on all the data, with a fixed key.
        metrics: `metrics(params)` returns a dict of scalars. They are recorded for
            the final runs, and never tuned on.
        optimizers: Maps a name to a factory, which is called as
            `factory(learning_rate=schedule)`. The first is the baseline. One bare
            factory is compared with itself behind the power, with H = 0.5, 0.75 and
            1.2. By default: Adam, Adam with b2 = 0.99, and `h_adam` with those H.
            `h_muon` or `h_soap`, bare or as a `functools.partial` with `matrices`, is
            compared with Adam, at H = 0, -0.25 and -0.5.
        schedule: `schedule(rate, steps)` returns an Optax schedule. By default it
            rises from 0 over a twentieth of the steps, and falls linearly to 0.
        seeds: How many fresh seeds run at each final rate; from 2 to 10,000.
        seed: Where all seeds come from.
        checkpoint: A folder that keeps finished runs. The same call resumes from it,
            and so does one with other `seeds` or `max_runs`, or appended optimizers.
        progress: Whether to show it on stderr: as a bar in a terminal or a notebook,
            and elsewhere as a line for each run. By default it starts after two
            seconds, and the lines thin out to one a minute.
        threads: How many runs are made at once. By default, one for each core or
            accelerator, or fewer for a large model.
        mesh: Devices to share the runs among. If it spans processes, all must make
            the same call, and each gets the whole result.
        learning_rate: Where the search starts: a number, or one for each name. It is
            no bound. By default, short runs make a guess.
        maximize: Whether a higher `evaluate` is better. The loss is always minimised.
        max_runs: The most whole runs for each optimizer, saved ones included. It must
            be at least `seeds + 5`.
        rivals: Whether to append what most often does the power's job without it. The
            default optimizers get Adam with b1 = b2 = 0.95, and NAdam on the
            normalised gradient. A bare factory gets itself on that gradient.
        trust_checkpoint: Whether to use saved runs without making any again. By
            default, a few are repeated after an upgrade or if a function has a host
            callback, and the folder is refused unless they agree.

    Returns:
        A dataset with each optimizer's `learning_rate`, its `value` for each seed
        (infinite if the run diverged), its `effect` and its `verdict`: "baseline",
        "better", "worse" or "undecided". `attrs["recommended"]` names the one to use.
        Read it with `summary` and `plot_trial`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax
        >>> from powergrad_optax import experiments
        >>> result = experiments.trial(
        ...     lambda p, batch, key: 1e-6 + jnp.sum(jnp.array([1, 1e-4]) * p**2),
        ...     lambda key: jax.random.uniform(key, (2,), minval=1, maxval=2),
        ...     200,
        ...     optimizers={"sgd": optax.sgd, "adam": optax.adam},
        ... )
        >>> print(result["verdict"].values, result.attrs["recommended"])
        ['baseline' 'better'] adam
    """
    optional = {"evaluate": evaluate, "metrics": metrics}
    given = {name: x for name, x in optional.items() if x is not None}
    for name, function in ({"loss": loss, "init": init} | given).items():
        require_function(name, function)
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
        checkpoint=checkpoint,
        trust_checkpoint=trust_checkpoint,
        progress=progress,
    )
    if options.maximize and evaluate is None:
        raise ValueError(
            "maximize=True needs evaluate, since the loss is always minimised. To"
            " maximise the loss itself, negate it."
        )
    data, rows, batch_size = batches.read_data(data, batch_size)
    problem = Problem(loss, init, data, rows, batch_size, evaluate, metrics, options)
    workers = devices.find_workers(threads, mesh)
    build = functools.partial(trace_problem, problem)
    workers, traced = devices.trace_on(workers, build, Traced.parts, is_joint=False)
    with devices.placed(workers):
        trainers = _assign_devices(problem, traced, workers)
        with thread_pool(workers, len(trainers), 0, progress=False) as pool:
            result = run_trial(options, LossMaker(trainers, workers, pool))
    quantity = "training loss" if evaluate is None else "evaluate"
    return result.assign_attrs(evaluate=quantity, batch_size=batch_size or rows)


def _assign_devices(
    problem: Problem, traced: Traced, workers: devices.Workers
) -> list[Trainer]:
    """A trainer for each thread. Threads on one device share theirs."""
    size = max(map(contents.bytes_needed, traced.parts()))
    each = devices.count_threads(workers, size)
    count = workers.threads or len(workers.devices) * each
    trainers = [
        Trainer(problem, traced, workers._replace(devices=(device,)))
        for device in workers.devices[:count]
    ]
    return [trainers[i % len(trainers)] for i in range(count)]
