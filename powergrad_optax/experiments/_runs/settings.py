"""Takes the JAX settings that change values along to another thread or process, and
the default device to another thread."""

import contextlib
import functools
import re
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax

_CHANGES_VALUES = re.compile(
    "x64|precision|promotion|accurate|softmax|f16|random|prng|threefry|gumbel"
    "|debug_nans|debug_infs"
)
_PROCESS = uuid.uuid4().hex
Values = tuple[tuple[str, Any], ...]


class Settings(NamedTuple):
    of_process: Values = ()
    of_thread: Values = ()  # What a `with` block has changed.
    # The process, and its default device's platform and id. A device cannot be pickled.
    device: tuple[str, str, int] | None = None


def capture() -> Settings:
    with ThreadPoolExecutor(1) as fresh_thread:
        of_process = fresh_thread.submit(_read).result()
    of_thread = tuple(x for x in _read() if x not in of_process)
    if (device := default_device()) is None:
        return Settings(of_process, of_thread)
    return Settings(of_process, of_thread, (_PROCESS, device.platform, device.id))


def default_device() -> Any:
    """The one that the user has chosen, if any."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


@contextlib.contextmanager
def applied(settings: Settings) -> Iterator[None]:
    _update_process(settings.of_process)
    with contextlib.ExitStack() as stack:
        for name, value in settings.of_thread:
            stack.enter_context(getattr(jax, name.removeprefix("jax_"))(value))
        if settings.device and settings.device[0] == _PROCESS:
            _, platform, number = settings.device
            by_id = {x.id: x for x in jax.local_devices(backend=platform)}
            stack.enter_context(jax.default_device(by_id[number]))
        yield


def _read() -> Values:
    return tuple(x for x in jax.config.values.items() if _CHANGES_VALUES.search(x[0]))


@functools.lru_cache(maxsize=1)  # So what a task sets itself is not undone by the next.
def _update_process(values: Values) -> None:
    now = jax.config.values
    for name, value in values:
        if now.get(name, value) != value:
            jax.config.update(name, value)
