"""Where runs go: this process's devices, and the other processes."""

import contextlib
import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import joblib
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from powergrad_optax.experiments._runs import contents, settings, traces
from powergrad_optax.experiments._runs.arguments import whole

Traced = TypeVar("Traced")
AXIS = "runs"
# Runs side by side on a CPU share this many bytes, which even a small container has.
_CPU_MEMORY = 200_000_000
_NO_MESH = Mesh(np.empty((), object), ())


class Workers(NamedTuple):
    devices: tuple[Any, ...]  # This process's, over which its runs are spread.
    threads: int | None  # As the caller gave it. See `count_threads`.
    processes: int = 1
    rank: int = 0
    # The mesh that the user's own code needs. Each run then takes all of its devices.
    context: Mesh | None = None

    @property
    def platform(self) -> str:
        """As `lax.platform_dependent` names it."""
        device = self.devices[0]
        if device.platform != "gpu":
            return device.platform
        return "rocm" if "rocm" in device.client.platform_version.lower() else "cuda"

    @property
    def device_kind(self) -> str:
        """Such as "NVIDIA H200". Two kinds may round differently."""
        return ", ".join(sorted({device.device_kind for device in self.devices}))

    @property
    def mesh(self) -> Mesh | None:
        """For `shard_map` along `AXIS`, if there are several devices."""
        return Mesh(np.array(self.devices), (AXIS,)) if len(self.devices) > 1 else None

    def sharding(self, split: bool = False) -> jax.sharding.Sharding:
        """Of what all runs share or, with `split`, of an array with an axis of runs."""
        if self.context is not None:
            return NamedSharding(self.context, PartitionSpec())
        if (mesh := self.mesh) is None:
            make = getattr(
                jax.sharding, "make_single_device_sharding", None
            )  # JAX 0.12
            return (make or jax.sharding.SingleDeviceSharding)(self.devices[0])
        return NamedSharding(mesh, PartitionSpec(AXIS) if split else PartitionSpec())


def find_workers(threads: Any, mesh: Any) -> Workers:
    """From the arguments, or else from `jax.set_mesh` or `jax.default_device`."""
    threads = None if threads is None else whole("threads", threads, 1)
    if mesh is None:
        current = current_mesh()
        default = settings.default_device() or jax.local_devices()[0]
        devices = current.local_devices if current else [default]
        return Workers(tuple(devices), threads)
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}.")
    processes = len({device.process_index for device in mesh.devices.flat})
    if not mesh.local_devices or processes not in (1, jax.process_count()):
        raise ValueError("mesh must span this process alone, or every process.")
    rank = jax.process_index() if processes > 1 else 0
    return Workers(tuple(mesh.local_devices), threads, processes, rank)


def current_mesh() -> Mesh | None:
    if jax.sharding.get_abstract_mesh().empty:
        return None
    return jax.device_put(np.int32(0), PartitionSpec()).sharding.mesh


@contextlib.contextmanager
def placed(workers: Workers) -> Iterator[None]:
    """Trace and lower inside this: the caller's mesh must not claim our arrays."""
    with (
        jax.set_mesh(workers.context or _NO_MESH),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
    ):
        yield


def trace_on(
    workers: Workers,
    build: Callable[[], Traced],
    parts: Callable[[Traced], Iterable[traces.Trace]],
    is_joint: bool,
) -> tuple[Workers, Traced]:
    """Calls `build`, which traces, and again under a mesh if the user's code needs one.

    `parts` lists the traces in what `build` returns. `is_joint` says whether one
    program will span all the devices.
    """
    context = current_mesh()
    try:
        with placed(workers):
            built = build()
    except Exception:
        if context is None:
            raise
    else:
        data = (x for part in parts(built) for x in contents.held_arrays(part))
        meshes = (getattr(getattr(x, "sharding", None), "mesh", None) for x in data)
        context = context or next(filter(None, meshes), workers.mesh)
        one = workers if is_joint else workers._replace(devices=workers.devices[-1:])
        if context is None or all(_is_movable(part, one) for part in parts(built)):
            return workers, built
    if context.is_multi_process:
        raise ValueError(
            "The function has arrays of its own on a mesh that spans processes, so the"
            " processes cannot share its runs. Let it close over NumPy arrays, or pass"
            " them as args or data."
        )
    # Collectives of two programs in flight at once could wait for each other.
    workers = workers._replace(devices=workers.devices[:1], threads=1, context=context)
    with placed(workers):
        return workers, build()


def _is_movable(part: traces.Trace, workers: Workers) -> bool:
    """Whether JAX accepts it on these devices, away from any mesh of the user's."""
    (function, arguments), place = traces.as_program(part), workers.sharding()
    if workers.mesh is not None:
        function = on_each_device(
            function, workers.mesh, PartitionSpec(), PartitionSpec()
        )
    jitted = jax.jit(function, in_shardings=place, out_shardings=place)
    try:
        with placed(workers):
            jitted.lower(*arguments)
    except Exception:
        return False
    return True


def on_each_device(function: Any, mesh: Mesh, in_specs: Any, out_specs: Any) -> Any:
    return jax.shard_map(
        function, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
    )


def put(workers: Workers, tree: Any, keep_sharded: bool = True) -> Any:
    """Copies data that all runs share to the devices, once for each distinct array.

    Closed-over arrays were traced with their sharding, and must keep it under a mesh.
    """
    copies: dict[Any, Any] = {}

    def copy(x: Any) -> Any:
        sharding, key = workers.sharding(), id(x)
        if not isinstance(x, jax.Array):
            # For the array itself, JAX may hold an old copy in float32.
            x = np.asarray(x).view()
            key = x.ctypes.data, x.shape, x.strides, x.dtype
        elif mesh := getattr(x.sharding, "mesh", None):
            if keep_sharded and mesh == workers.context:
                return x
            with jax.set_mesh(mesh):  # JAX 0.8 cannot move shards to another mesh.
                x = jax.device_put(x, PartitionSpec()).addressable_data(0)
        if key not in copies:
            copies[key] = x, jax.device_put(x, sharding)  # x keeps its address taken.
        return copies[key][1]

    return jax.tree.map(copy, tree)


def spare_memory(workers: Workers) -> int:
    """The bytes that runs may take on each device: of an accelerator's, a quarter."""
    if workers.platform != "cpu":
        stats = workers.devices[0].memory_stats() or {}
        return stats.get("bytes_limit", 4 << 30) // 4
    return _CPU_MEMORY // len(workers.devices)


def count_threads(workers: Workers, run_bytes: int) -> int:
    """By default one for each core, if memory allows; an accelerator has one queue."""
    if workers.threads is not None:
        return workers.threads
    if workers.platform != "cpu":
        return 1
    fit = spare_memory(workers) // max(run_bytes, 1)
    return max(1, min(joblib.cpu_count() // len(workers.devices), fit))


def gather(array: np.ndarray) -> np.ndarray:
    """Every process's `array`, along a new first axis, bit for bit in any dtype."""
    raw = np.ascontiguousarray(array).ravel().view(np.uint8)
    with jax.set_mesh(_NO_MESH):
        everyone = np.asarray(multihost_utils.process_allgather(raw))
    return everyone.view(array.dtype).reshape(len(everyone), *array.shape)


def merge(workers: Workers, mine: dict[Any, Any]) -> dict[Any, Any]:
    """The union of every process's dict."""
    if workers.processes == 1:
        return mine
    message = np.frombuffer(pickle.dumps(mine), np.uint8)
    longest = gather(np.array(len(message))).max()
    messages = gather(np.pad(message, (0, longest - len(message))))
    return {k: x for each in messages for k, x in pickle.loads(each.tobytes()).items()}


@contextlib.contextmanager
def together(workers: Workers) -> Iterator[None]:
    """If one process fails inside this, all raise, and none waits for it for ever."""
    if workers.processes == 1:
        yield
        return
    try:
        yield
    except Exception:
        gather(np.array(True))
        raise
    if len(failed := np.flatnonzero(gather(np.array(False)))):
        raise ValueError(f"Process {failed[0]} has failed. Its own error says why.")
