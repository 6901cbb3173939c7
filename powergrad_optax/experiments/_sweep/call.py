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

from powergrad_optax.experiments._landscapes import LANDSCAPES, Landscape
from powergrad_optax.experiments._runs import checkpoints, contents, devices
from powergrad_optax.experiments._runs.arguments import (
    read_optimizers,
    whole,
)
from powergrad_optax.experiments._runs.storage import versions
from powergrad_optax.experiments._sweep import (
    chunks,
    floor,
    inputs,
    results,
    saved_chunks,
)
from powergrad_optax.experiments._sweep.objective import value_dtype
from powergrad_optax.experiments._sweep.plan import (
    Plan,
    Problem,
    Settings,
    make_plan,
    precision,
)

_X64 = (
    "The starts are float64, so sweep has switched on x64. To run as a plain loop does,"
    " pass starts.astype('float32'), or switch on jax_enable_x64 yourself."
)


def sweep(
    objective: Callable[..., Any],
    optimizers: Mapping[str, Callable[..., optax.GradientTransformation]],
    grid: Mapping[str, Any],
    starts: Any = 100,
    steps: int = 10_000,
    target: float | None = floor.DEFAULT_TARGET,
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
    trust_checkpoint: bool = False,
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
        target: A run has converged once its value is below this. That value is taken
            at `eval_params`, or at a schedule-free optimizer's average. The default
            suits a minimum of 0, and is refused if the objective is seen to fall
            below -1e-4. With None, no run converges.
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
        trust_checkpoint: Whether to use saved runs without making any again. By
            default, a few are repeated after an upgrade or if the objective has a
            host callback, and the folder is refused unless they agree.

    Returns:
        A dataset over `optimizer`, the grid's keywords and `start`, with
        `steps_to_converge` (infinite if never), `outcome` ("converged", "diverged"
        or "out of steps"), `final_value`, `final_point`, `start_point`, `step_limit`
        and any records. Points are flattened along `coordinate`.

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
    function = objective.function if isinstance(objective, Landscape) else objective
    is_ours = any(function is x.function for x in LANDSCAPES.values())
    settings = Settings(
        steps,
        inputs.read_target(target),
        inputs.read_record_at(record_at, steps),
        bool(record_paths),
        bool(stop_at_target),
        checks_floor=target is floor.DEFAULT_TARGET and not is_ours,
    )
    if record_at is None and (record_paths or not stop_at_target):
        raise ValueError("record_paths=True and stop_at_target=False need record_at.")
    if chunk_size is not None:
        chunk_size = whole("chunk_size", chunk_size, 1)
    folder = checkpoints.read_folder(checkpoint, "sweep", trust_checkpoint)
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

    attrs = {
        "objective": getattr(function, "__name__", type(function).__name__),
        "dtype": ", ".join(sorted({str(x.dtype) for x in leaves})),
        "steps": steps,
        "target": settings.target,
        "seed": seed,
        "stop_at_target": int(settings.stop_at_target),
    }
    columns = results.allocate(runs, *layout)
    described = attrs | {"dimensions": list(labels)}
    described |= {f"{key} values": x.tolist() for key, x in labels.items()}
    switches_x64 = layout[1] == np.float64 != jax.dtypes.result_type(float)
    with precision(points):
        with devices.together(workers):  # No process saves before all have looked.
            args = inputs.read_args(args)
            problem = Problem(function, args, optimizers, axes, points, settings)
            planner = _plan_under_x64 if switches_x64 else make_plan
            opened = saved_chunks.Opened(
                planner(problem, workers, chunk_size, run_bytes)
            )
            if folder:
                opened = saved_chunks.open_folder(
                    folder, opened.plan, described, columns
                )
        with devices.together(workers):
            if folder:
                checkpoints.tidy(folder, opened.unproved)
        with devices.together(workers):
            chunks.run_chunks(opened.plan, opened.saved, columns, opened.save, progress)
    if workers.processes > 1:
        chunks.exchange(opened.plan, columns)
    if isinstance(objective, Landscape):
        attrs["domain"] = np.ravel(objective.domain)
    return results.to_dataset(
        columns, labels, points, settings.record_at, attrs | versions()
    )


def _plan_under_x64(*args: Any) -> Plan:
    """For a user who has not switched it on, and whose objective may not expect it."""
    try:
        plan = make_plan(*args)
    except (TypeError, ValueError) as error:
        if "64" in str(error):
            error.args = (f"{error}\n{_X64}",)
        raise
    if contents.draws_otherwise_without_x64(plan.objective.value_and_grad):
        raise ValueError(f"Under x64 the objective draws other random numbers. {_X64}")
    return plan
