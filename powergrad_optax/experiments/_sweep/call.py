"""`sweep`: every optimizer, at every point of a grid, from every start."""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import optax
import xarray as xr
from jax.sharding import Mesh

from powergrad_optax.experiments._landscapes import Landscape
from powergrad_optax.experiments._runs import checkpoints, contents, devices, notes
from powergrad_optax.experiments._runs.arguments import (
    read_arrays,
    read_optimizers,
    whole,
)
from powergrad_optax.experiments._runs.storage import versions
from powergrad_optax.experiments._sweep import chunks, inputs, results, resume
from powergrad_optax.experiments._sweep.objective import value_dtype
from powergrad_optax.experiments._sweep.plan import (
    Problem,
    Settings,
    make_plan,
    precision,
)

_DEFAULT_TARGET = 1e-4


def sweep(
    objective: Callable[..., Any],
    optimizers: Mapping[str, Callable[..., optax.GradientTransformation]],
    grid: Mapping[str, Any],
    starts: Any = 100,
    steps: int = 10_000,
    target: float | None = _DEFAULT_TARGET,
    seed: int = 0,
    *,
    record_at: Any = None,
    record_paths: bool = False,
    stop_at_target: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    chunk_size: int | None = None,
    threads: int | None = None,
    mesh: Mesh | None = None,
    max_bytes: int = 4_000_000_000,
    args: Any = (),
) -> xr.Dataset:
    """Runs every optimizer, at every point of a grid, from every start.

    The result is what a plain loop over the same functions would give at the moment
    of the call, up to rounding.

    Args:
        objective: A `Landscape`, or any JAX function from an array or a pytree to a
            scalar.
        optimizers: Maps a name to a factory, which is called with the grid's
            keywords. Updates get `value`, `grad` and `value_fn` as extra arguments.
        grid: Maps each keyword to its values: one, several, or a dict that names
            them. A list of numbers with a float in it is traced, and compiles once.
            Other values, whole numbers too, reach the factory as they are.
        starts: A count, drawn in the landscape's domain, or points along a leading
            axis. Their dtype is the dtype of the run, so a float64 array runs in
            float64. Counts, lists and integers use JAX's default.
        steps: The most updates that a run may take.
        target: A run has converged once its value at `eval_params` is below this.
            The default suits a minimum of 0. With None, no run converges.
        seed: Seeds the draw of the starts.
        record_at: Numbers of updates after which to record each run's `value`.
        record_paths: Whether to record its `path` at those steps too.
        stop_at_target: If False, the records follow a run past its convergence, and
            do not hold its last point. The other variables do not change.
        checkpoint: A folder that keeps finished chunks, from which the same call
            resumes.
        progress: Whether to show a bar. By default, after two seconds in a terminal
            or a notebook.
        chunk_size: How many runs a thread takes at a time, and a checkpoint saves
            together. By default it suits the device and the size of a run.
        threads: How many chunks run at once. By default one for each core, or one
            for an accelerator.
        mesh: Devices to spread the runs over; by default those of `jax.set_mesh`, or
            else the default device. If it spans processes, all must make the same
            call, and each gets the whole result.
        max_bytes: The size above which a result is refused.
        args: Data for `objective(point, *args)`: a tuple of arrays or pytrees of
            arrays, which all runs share. As in SciPy, anything but a tuple is one
            argument. New arrays of the same shapes compile nothing. Python's whole
            numbers reach the objective as they are.

    Returns:
        A dataset over `optimizer`, the grid's keywords and `start`, with
        `steps_to_converge` (infinite if never), `outcome` ("converged", "diverged"
        or "out of steps"), `final_value`, `final_point`, `start_point` and any
        records. Points are flattened along `coordinate`.

    Examples:
        >>> import optax, powergrad_optax as pg
        >>> from powergrad_optax import experiments
        >>> result = experiments.sweep(
        ...     experiments.LANDSCAPES["v3"],
        ...     {"h-adam": pg.h_adam},
        ...     {"learning_rate": [1e-6, 0.1]},
        ...     steps=1000,
        ... )
        >>> print((result["steps_to_converge"] <= 1000).mean("start").values)
        [[0. 1.]]
    """
    optimizers, axes = read_optimizers(optimizers), inputs.read_grid(grid)
    steps, seed = whole("steps", steps, 0, 2**31 - 2), whole("seed", seed, 0)
    settings = Settings(
        steps,
        inputs.read_target(target),
        inputs.read_record_at(record_at, steps),
        bool(record_paths),
        bool(stop_at_target),
    )
    if record_at is None and (record_paths or not stop_at_target):
        raise ValueError("record_paths=True and stop_at_target=False need record_at.")
    if chunk_size is not None:
        chunk_size = whole("chunk_size", chunk_size, 1)
    folder = checkpoints.read_folder(checkpoint, "sweep", resume.FORMAT_VERSION)
    workers = devices.find_workers(threads, mesh)

    # One point stands for drawn ones until the size of the result has been checked.
    drawn = inputs.count_starts(objective, starts)
    points = inputs.read_points(objective, starts, seed, draw=1)
    leaves = jax.tree.leaves(points)
    labels = {"optimizer": np.array(list(optimizers))}
    labels |= {key: axis.labels for key, axis in axes.items()}
    runs = (drawn or len(leaves[0])) * math.prod(map(len, labels.values()))
    layout = sum(x[0].size for x in leaves), value_dtype(points), *settings[2:4]
    run_bytes = results.bytes_per_run(results.allocate(0, *layout))
    if runs * run_bytes > whole("max_bytes", max_bytes, 1):
        raise ValueError(
            f"The result of {runs:,} runs would take {runs * run_bytes / 1e9:.3g} GB,"
            f" over the limit max_bytes of {max_bytes / 1e9:.3g} GB. Use fewer starts"
            " or records, or raise the limit."
        )
    if drawn:
        points = inputs.read_points(objective, starts, seed, draw=drawn)

    function = objective.function if isinstance(objective, Landscape) else objective
    attrs = {
        "objective": getattr(function, "__name__", type(function).__name__),
        "dtype": ", ".join(sorted({str(x.dtype) for x in leaves})),
        "steps": steps,
        "target": settings.target,
        "seed": seed,
        "stop_at_target": int(settings.stop_at_target),
    }
    columns = results.allocate(runs, *layout)
    args = args if isinstance(args, tuple) else (args,)
    table, x64 = notes.warn_of_tables("args", args), _describe_x64(points)
    with precision(points):
        with devices.together(workers):  # No process saves before all have looked.
            with notes.in_errors(table), notes.in_errors(x64, containing="64"):
                args = read_arrays("args", args)
                problem = Problem(function, args, optimizers, axes, points, settings)
                plan = make_plan(problem, workers, chunk_size, run_bytes)
            if x64 and contents.draws_64_bits(plan.objective.value_and_grad):
                notes.warn(f"Under x64 the objective draws other random numbers. {x64}")
            saved, save = set(), None
            if folder:
                described = attrs | {"dimensions": list(labels)}
                described |= {f"{k} values": x.tolist() for k, x in labels.items()}
                plan, saved, save = resume.open_checkpoint(
                    folder, plan, described, columns
                )
        with devices.together(workers):
            chunks.run_chunks(plan, saved, columns, save, progress)
    if workers.processes > 1:
        chunks.exchange(plan, columns)
    _check_target(columns, settings.target)
    if isinstance(objective, Landscape):
        attrs["domain"] = np.ravel(objective.domain)
    return results.to_dataset(
        columns, labels, points, settings.record_at, attrs | versions()
    )


def _describe_x64(points: Any) -> str:
    """Empty unless the starts switch it on."""
    if value_dtype(points) != np.float64 or jax.dtypes.result_type(float) == np.float64:
        return ""
    return (
        "The starts are float64, so sweep has switched on x64. To run as a plain loop"
        " does, pass starts.astype('float32'), or switch on jax_enable_x64 yourself."
    )


def _check_target(columns: results.Columns, target: float) -> None:
    """Warns if "converged" says nothing about reaching a minimum."""
    share = np.mean(columns["steps_to_converge"] == 0)
    values = columns["final_value"][columns["outcome"] == results.CONVERGED]
    lowest, is_default = values.min(initial=np.inf), target == _DEFAULT_TARGET
    # Of very many starts, a few will lie at a minimum of 0 by chance.
    if share == 1 or (is_default and share >= 0.01):
        found = f"{share:.0%} of the starts already lie below target={target:g}"
    elif is_default and lowest < -_DEFAULT_TARGET:
        found = f"The objective falls to {lowest:.3g}, far below target={target:g}"
    else:
        return
    notes.warn(
        f"{found}, so runs count as converged without having reached a minimum. Pass a"
        " target just above the objective's lowest value, or target=None to run every"
        " step."
    )
