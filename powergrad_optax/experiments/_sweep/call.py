"""`sweep`: every optimizer, at every point of a grid, from every start."""

import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import xarray as xr
from jax.sharding import Mesh

from powergrad_optax.experiments._landscapes import Landscape
from powergrad_optax.experiments._sweep import inputs as _inputs
from powergrad_optax.experiments._sweep import results as _results
from powergrad_optax.experiments._sweep import resume as _resume
from powergrad_optax.experiments._sweep import workers as _workers
from powergrad_optax.experiments._sweep.engine import Settings
from powergrad_optax.experiments._sweep.groups import make_groups
from powergrad_optax.experiments._sweep.program import value_dtype


def sweep(
    objective: Callable[[Any], Any],
    optimizers: Mapping[str, Callable[..., optax.GradientTransformation]],
    grid: Mapping[str, Any],
    starts: Any = 100,
    steps: int = 10_000,
    target: float | None = 1e-4,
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
) -> xr.Dataset:
    """Runs every optimizer, at every point of a grid, from every start.

    Args:
        objective: A `Landscape`, or any JAX function from an array or a pytree to a
            scalar.
        optimizers: Maps a name to a factory, which is called with the grid's
            keywords. Updates get `value`, `grad` and `value_fn` as extra arguments.
        grid: Maps each keyword to its values: one, several, or a dict that names
            them. Numbers share one compilation; other values get one each.
        starts: A count, drawn in the landscape's domain, or points along a leading
            axis. Their dtype is the dtype of the run, so a float64 array runs in
            float64. Counts, lists and integers use JAX's default.
        steps: The most updates that a run may take.
        target: A run has converged once its value at `eval_params` is below this.
            With None, no run converges.
        seed: Seeds the draw of the starts.
        record_at: Numbers of updates after which to record each run's `value`.
        record_paths: Whether to record its `path` at those steps too.
        stop_at_target: If False, the records follow a run past its convergence, and
            do not hold its last point. The other variables do not change.
        checkpoint: A folder that keeps finished chunks, from which the same call
            resumes.
        progress: Whether to show a bar. By default, after two seconds in a terminal
            or a notebook.
        chunk_size: How many runs a thread holds at once. By default at most 16,384,
            with at most 34 MB of state.
        threads: How many chunks run at once. By default, one for each core.
        mesh: Devices to spread the runs over. If it spans processes, all must make
            the same call, and each gets the whole result.
        max_bytes: The size above which a result is refused.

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
    optimizers, axes = _inputs.read_optimizers(optimizers), _inputs.read_grid(grid)
    steps = _inputs.whole("steps", steps, 0, 2**31 - 2)
    seed = _inputs.whole("seed", seed, 0)
    record_at = _inputs.read_record_at(record_at, steps)
    if not len(record_at) and (record_paths or not stop_at_target):
        raise ValueError("record_paths=True and stop_at_target=False need record_at.")
    settings = Settings(
        steps, _inputs.read_target(target), record_at, bool(record_paths)
    )
    if chunk_size is not None:
        chunk_size = _inputs.whole("chunk_size", chunk_size, 1)
    if threads is not None:
        threads = _inputs.whole("threads", threads, 1)
    workers = _workers.find_workers(threads, mesh)

    # One point stands for drawn ones until the size of the result has been checked.
    drawn = _inputs.count_starts(objective, starts)
    points = _inputs.read_points(objective, starts, seed, draw=1)
    count = drawn or len(jax.tree.leaves(points)[0])
    start = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), points)
    labels = {"optimizer": np.array(list(optimizers))}
    labels |= {key: axis.labels for key, axis in axes.items()}
    runs = count * math.prod(map(len, labels.values()))
    size = sum(leaf.size for leaf in jax.tree.leaves(start))
    layout = size, value_dtype(start), record_at, bool(record_paths)
    run_bytes = _results.bytes_per_run(_results.allocate(0, *layout))
    if runs * run_bytes > _inputs.whole("max_bytes", max_bytes, 1):
        raise ValueError(
            f"The result of {runs:,} runs would take {runs * run_bytes / 1e9:.3g} GB,"
            f" over the limit max_bytes of {max_bytes / 1e9:.3g} GB. Use fewer starts"
            " or records, or raise the limit."
        )
    if drawn:
        points = _inputs.read_points(objective, starts, seed, draw=drawn)

    function = objective.function if isinstance(objective, Landscape) else objective
    attrs = {
        "objective": getattr(function, "__name__", type(function).__name__),
        "dtype": ", ".join(sorted({str(x.dtype) for x in jax.tree.leaves(points)})),
        "steps": steps,
        "target": settings.target,
        "seed": seed,
        "stop_at_target": int(bool(stop_at_target)),
    }
    with jax.enable_x64(np.float64 in (value_dtype(start), jnp.result_type(float))):
        groups = make_groups(function, optimizers, axes, start, not stop_at_target)
        chunk_size = min(
            chunk_size or _workers.choose_chunk_size(groups, count, run_bytes, workers),
            count * max(len(group.cells) for group in groups),
        )
        folder = None if checkpoint is None else Path(os.path.expanduser(checkpoint))
        if folder:
            described = attrs | {"dimensions": list(labels)}
            described |= {f"{k} values": x.tolist() for k, x in labels.items()}
            chunk_size = _resume.open_checkpoint(
                folder,
                described,
                function,
                groups,
                points,
                settings,
                chunk_size,
                workers,
            )
        columns = _results.allocate(runs, *layout)
        _workers.run_all(
            groups, points, settings, chunk_size, workers, folder, progress, columns
        )
    if isinstance(objective, Landscape):
        attrs["domain"] = np.ravel(objective.domain)
    attrs |= _results.versions()
    return _results.to_dataset(columns, labels, points, record_at, attrs)
