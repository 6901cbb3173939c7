"""Takes the JAX settings that change values along to another thread or process."""

import contextlib
import functools
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax

_CHANGES_VALUES = re.compile(
    "x64|precision|promotion|accurate|softmax|f16|random|prng|threefry|gumbel"
    "|debug_nans|debug_infs"
)
Values = tuple[tuple[str, Any], ...]


class Settings(NamedTuple):
    of_process: Values = ()
    of_thread: Values = ()  # What a `with` block has changed.


def capture() -> Settings:
    with ThreadPoolExecutor(1) as fresh_thread:
        of_process = fresh_thread.submit(_read).result()
    return Settings(of_process, tuple(x for x in _read() if x not in of_process))


@contextlib.contextmanager
def applied(settings: Settings) -> Iterator[None]:
    _update_process(settings.of_process)
    with contextlib.ExitStack() as stack:
        for name, value in settings.of_thread:
            stack.enter_context(getattr(jax, name.removeprefix("jax_"))(value))
        yield


def _read() -> Values:
    return tuple(x for x in jax.config.values.items() if _CHANGES_VALUES.search(x[0]))


@functools.lru_cache(maxsize=1)  # So what a task sets itself is not undone by the next.
def _update_process(values: Values) -> None:
    now = jax.config.values
    for name, value in values:
        if now.get(name, value) != value:
            jax.config.update(name, value)
