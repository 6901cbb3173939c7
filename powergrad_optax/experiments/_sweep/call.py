"""`sweep`: every optimizer, at every point of a grid, from every start."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import optax
import xarray as xr
from jax.sharding import Mesh

from powergrad_optax.experiments._sweep.driver import run_sweep
from powergrad_optax.experiments._sweep.request import (
    DEFAULT_TARGET,
    MAX_BYTES,
    read_request,
)


def sweep(
    objective: Callable[..., Any],
    optimizers: Mapping[str, Callable[..., optax.GradientTransformation]],
    grid: Mapping[str, Any],
    starts: Any = 100,
    steps: int = 10_000,
    target: float | None = DEFAULT_TARGET,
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
    max_bytes: int = MAX_BYTES,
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
            at `eval_params`. The default suits a minimum of 0. It is refused if the
            objective is seen to fall below -1e-4, or if there are ten starts or more
            and half of them already meet it. With None, no run converges.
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
    request = read_request(
        objective,
        optimizers,
        grid,
        starts,
        steps,
        target,
        seed,
        record_at=record_at,
        record_paths=record_paths,
        stop_at_target=stop_at_target,
        checkpoint=checkpoint,
        progress=progress,
        chunk_size=chunk_size,
        threads=threads,
        mesh=mesh,
        max_bytes=max_bytes,
        args=args,
        trust_checkpoint=trust_checkpoint,
    )
    return run_sweep(request)
