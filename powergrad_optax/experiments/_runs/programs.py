"""Compiles each program once. The cache holds executables, and no function or array."""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax

from powergrad_optax.experiments._runs.identity import Identity

_MOST_ENTRIES = 128
# Data that a `jit` holds inside a loop's body is copied into the executable.
_MOST_BYTES = 100_000_000


class Cache:
    """Keeps what was used last. `functools` would keep the arguments alive as well."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()

    def get(self, key: Hashable) -> Any:
        with self._lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key][0]

    def keep(self, key: Hashable, value: Any, size: int = 0) -> Any:
        with self._lock:
            entries = self._entries
            entries[key] = value, size
            if len(entries) > _MOST_ENTRIES:
                entries.popitem(last=False)
            while sum(size for _, size in entries.values()) > _MOST_BYTES:
                del entries[next(k for k, (_, size) in entries.items() if size)]
        return value


_compiled = Cache()
_pending: weakref.WeakValueDictionary[Hashable, Any] = weakref.WeakValueDictionary()


def prepare(
    identity: Identity, details: Hashable, lower: Callable[[], Callable[[], Any]]
) -> Callable[[], Any]:
    """A function that gives the executable, and compiles it if no thread has yet.

    Args:
        identity: Of every trace in the program.
        details: All else that shapes the program, such as its width and devices.
        lower: Lowers the program, in this thread and so under the caller's settings,
            and returns the function that compiles it. It is skipped on a cache hit.
    """
    settings = (
        "jax_enable_x64",
        "jax_default_matmul_precision",
        "jax_threefry_partitionable",
    )
    key = identity.code, details, *(getattr(jax.config, name) for name in settings)
    if not identity.is_complete:
        return _once(lower())
    if executable := _compiled.get(key):
        return lambda: executable
    if found := _pending.get(key):
        return found
    compile_, size = lower(), sum(identity.embedded.values())
    return _pending.setdefault(
        key, _once(lambda: _compiled.keep(key, compile_(), size))
    )


def _once(make: Callable[[], Any]) -> Callable[[], Any]:
    lock, made = threading.Lock(), []

    def get() -> Any:
        with lock:
            if not made:
                made.append(make())
            return made[0]

    return get
