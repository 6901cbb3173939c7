"""The arguments of a sweep, checked, as one record."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from powergrad_optax import eval_params
from powergrad_optax.experiments._landscapes import LANDSCAPES, Landscape
from powergrad_optax.experiments._runs import checkpoints, devices
from powergrad_optax.experiments._runs.arguments import read_optimizers, whole
from powergrad_optax.experiments._sweep import inputs, results
from powergrad_optax.experiments._sweep.objective import value_dtype


class _Default(float):
    """It differs from the same number given by the user, which is trusted."""


DEFAULT_TARGET = _Default(1e-4)
MAX_BYTES = 4_000_000_000


class Request(NamedTuple):
    function: Callable[..., Any]
    domain: Any  # A landscape's, or None.
    args: tuple[Any, ...]
    optimizers: dict[str, Any]
    grid: dict[str, inputs.Axis]
    points: Any
    steps: int
    target: float
    checks_target: bool  # Whether it is the default, and may not suit the function.
    seed: int
    record_at: np.ndarray
    record_paths: bool
    stop_at_target: bool
    folder: checkpoints.Folder | None
    progress: bool | None
    chunk_size: int | None
    workers: devices.Workers
    # The point at which a run is judged, given its state and its parameters.
    watch: Callable[[optax.OptState, Any], Any] = eval_params

    @property
    def starts(self) -> int:
        return len(jax.tree.leaves(self.points)[0])

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """The result's coordinates, for the optimizers and for the grid."""
        grid = {key: axis.labels for key, axis in self.grid.items()}
        return {"optimizer": np.array(list(self.optimizers))} | grid

    @property
    def cells(self) -> int:
        return math.prod(map(len, self.labels.values()))

    @property
    def attrs(self) -> dict[str, Any]:
        """What both the result and a checkpoint say of the sweep."""
        dtypes = {str(x.dtype) for x in jax.tree.leaves(self.points)}
        return {
            "objective": getattr(
                self.function, "__name__", type(self.function).__name__
            ),
            "dtype": ", ".join(sorted(dtypes)),
            "steps": self.steps,
            "target": self.target,
            "seed": self.seed,
            "stop_at_target": int(self.stop_at_target),
        }

    def allocate(self, runs: int) -> results.Columns:
        size = sum(x[0].size for x in jax.tree.leaves(self.points))
        records = self.record_at, self.record_paths
        return results.allocate(runs, size, value_dtype(self.points), *records)

    @property
    def result_bytes(self) -> int:
        """For one run."""
        return results.bytes_per_run(self.allocate(0))


def read_request(
    objective: Any,
    optimizers: Any,
    grid: Any,
    starts: Any,
    steps: Any,
    target: Any = DEFAULT_TARGET,
    seed: Any = 0,
    *,
    record_at: Any = None,
    record_paths: Any = False,
    stop_at_target: Any = True,
    checkpoint: Any = None,
    progress: bool | None = None,
    chunk_size: Any = None,
    threads: Any = None,
    mesh: Any = None,
    max_bytes: Any = MAX_BYTES,
    args: Any = (),
    trust_checkpoint: Any = False,
) -> Request:
    """It takes what `sweep` takes."""
    is_landscape = isinstance(objective, Landscape)
    function = objective.function if is_landscape else objective
    is_ours = any(function is x.function for x in LANDSCAPES.values())
    steps, seed = whole("steps", steps, 0, 2**31 - 2), whole("seed", seed, 0)
    if record_at is None and (record_paths or not stop_at_target):
        raise ValueError("record_paths=True and stop_at_target=False need record_at.")
    request = Request(
        function=function,
        domain=objective.domain if is_landscape else None,
        args=(),
        optimizers=read_optimizers(optimizers),
        grid=inputs.read_grid(grid),
        # One point stands for drawn ones until the size of the result has been checked.
        points=inputs.read_points(objective, starts, seed, draw=1),
        steps=steps,
        target=inputs.read_target(target),
        checks_target=target is DEFAULT_TARGET and not is_ours,
        seed=seed,
        record_at=inputs.read_record_at(record_at, steps),
        record_paths=bool(record_paths),
        stop_at_target=bool(stop_at_target),
        folder=checkpoints.read_folder(checkpoint, "sweep", trust_checkpoint),
        progress=progress,
        chunk_size=None if chunk_size is None else whole("chunk_size", chunk_size, 1),
        workers=devices.find_workers(threads, mesh),
    )
    drawn = inputs.count_starts(objective, starts)
    _require_room(request, drawn or request.starts, whole("max_bytes", max_bytes, 1))
    if drawn:
        points = inputs.read_points(objective, starts, seed, draw=drawn)
        request = request._replace(points=points)
    with precision(request.points), devices.together(request.workers):
        return request._replace(args=inputs.read_args(args))


def _require_room(request: Request, starts: int, max_bytes: int) -> None:
    runs = starts * request.cells
    if (size := runs * request.result_bytes) > max_bytes:
        raise ValueError(
            f"The result of {runs:,} runs would take {size / 1e9:.3g} GB, over the"
            f" limit max_bytes of {max_bytes / 1e9:.3g} GB. Use fewer starts or"
            " records, or raise the limit."
        )


def precision(points: Any) -> AbstractContextManager[Any]:
    """Plan and run inside this: float64 starts run in float64."""
    is_double = np.float64 in (value_dtype(points), jnp.result_type(float))
    return jax.enable_x64(is_double)
