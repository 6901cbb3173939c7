"""`trial`: optimizers, each at its best learning rate, compared on one model."""

import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import optax
import xarray as xr
from jax.sharding import Mesh

from powergrad_optax.experiments._runs import checkpoints, devices
from powergrad_optax.experiments._runs.arguments import whole
from powergrad_optax.experiments._trial import resume as _resume
from powergrad_optax.experiments._trial.batches import read_data
from powergrad_optax.experiments._trial.optimizers import default_schedule, read_entries
from powergrad_optax.experiments._trial.problem import Problem, Traced, trace_problem
from powergrad_optax.experiments._trial.protocol import run_protocol
from powergrad_optax.experiments._trial.results import to_dataset

Factory = Callable[..., optax.GradientTransformation]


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
) -> xr.Dataset:
    """Tells which optimizer suits a model, and at which learning rate.

    Each optimizer gets the same search for its rate, runs at that rate on fresh
    seeds, and is judged against the first. That takes about `12 + seeds` runs each.
    Choose `sweep` instead to follow many starts on one small function.

    Args:
        loss: `loss(params, batch, key)` returns a scalar.
        init: `init(key)` returns any pytree, such as a dict or an NNX or Equinox
            module. Its floating and complex arrays are trained; in NNX, only
            `nnx.Param`, and the other state is carried from step to step.
        steps: The number of updates in a run.
        data: A pytree of arrays with one leading axis. Without it, `batch` is None.
        batch_size: The rows for each step, shuffled anew in each epoch. By default,
            `batch` is all of `data`.
        evaluate: `evaluate(params)` returns the scalar to tune and judge on; lower is
            better. By default it is the loss on all the data, with a fixed key.
        metrics: `metrics(params)` returns a dict of scalars. They are recorded for
            the confirming runs, and never tuned on.
        optimizers: Maps a name to a factory, which is called as
            `factory(learning_rate=schedule)`. The first is the baseline. One bare
            factory is compared with itself behind the power, with H = 0.5, 0.75 and
            1.2. By default: Adam, Adam with b2 = 0.99, and `h_adam` with those H.
        schedule: `schedule(rate, steps)` returns an Optax schedule. By default it
            rises from 0 over a twentieth of the steps, and falls linearly to 0.
        seeds: How many fresh seeds confirm each optimizer; at least 2.
        seed: Where all seeds come from.
        checkpoint: A folder that keeps finished runs. The same call resumes from it,
            and so does one with more `seeds`.
        progress: Whether to show a bar. By default, after two seconds in a terminal
            or a notebook.
        threads: How many runs are made at once. By default, one for each core or
            accelerator.
        mesh: Devices to share the runs among. If it spans processes, all must make
            the same call, and each gets the whole result.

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
    optional = {"evaluate": evaluate, "metrics": metrics, "schedule": schedule}
    given = {name: x for name, x in optional.items() if x is not None}
    for name, function in ({"loss": loss, "init": init} | given).items():
        if not callable(function):
            raise TypeError(
                f"{name} must be a function, got a {type(function).__name__}."
            )
    if (seeds := whole("seeds", seeds, 0)) < 2:
        raise ValueError(f"seeds must be at least 2 to give an interval, got {seeds}.")
    entries = read_entries(optimizers)
    problem = Problem(
        loss,
        init,
        whole("steps", steps, 1, 2**31 - 2),
        *read_data(data, batch_size),
        evaluate=evaluate,
        metrics=metrics,
        factories={name: entry.factory for name, entry in entries.items()},
        schedule=schedule or default_schedule,
        seed=whole("seed", seed, 0),
    )
    folder = checkpoints.read_folder(checkpoint, "trial", _resume.FORMAT_VERSION)
    workers, traced = devices.trace_on(
        devices.find_workers(threads, mesh),
        lambda workers: trace_problem(problem, workers.platform),
        Traced.parts,
    )
    for path in traced.loose_floats:
        message = f"init(key){path} is a Python float, which is not trained."
        warnings.warn(f"{message} To train it, wrap it in jnp.array.", stacklevel=2)
    with devices.placed(workers):
        outcomes = run_protocol(problem, traced, seeds, workers, folder, progress)
    return to_dataset(outcomes, entries, problem, traced, schedule)
