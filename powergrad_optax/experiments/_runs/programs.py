"""Compiles each program once. The cache holds executables, and no function or array."""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax

from powergrad_optax.experiments._runs.identity import Identity

_MOST_PROGRAMS = 128
# Data that a `jit` holds inside a loop's body is copied into the executable.
_MOST_EMBEDDED_BYTES = 100_000_000

_lock = threading.Lock()
_compiled: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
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
    with _lock:
        if key in _compiled:
            _compiled.move_to_end(key)
            executable = _compiled[key][0]
            return lambda: executable
        if found := _pending.get(key):
            return found
    compile_ = lower()

    def compile_and_keep() -> Any:
        executable = compile_()
        with _lock:
            _compiled[key] = executable, sum(identity.embedded.values())
            while len(_compiled) > _MOST_PROGRAMS:
                _compiled.popitem(last=False)
            while sum(size for _, size in _compiled.values()) > _MOST_EMBEDDED_BYTES:
                del _compiled[next(k for k, (_, size) in _compiled.items() if size)]
        return executable

    with _lock:
        return _pending.setdefault(key, _once(compile_and_keep))


def _once(make: Callable[[], Any]) -> Callable[[], Any]:
    lock, made = threading.Lock(), []

    def get() -> Any:
        with lock:
            if not made:
                made.append(make())
            return made[0]

    return get
