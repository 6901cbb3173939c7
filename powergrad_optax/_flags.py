"""JAX's flags that have no `with` block of their own."""

import contextlib
import threading
from collections.abc import Iterator

import jax

_LOCK = threading.RLock()  # A flag holds for all threads.


@contextlib.contextmanager
def set_to(name: str, value: bool) -> Iterator[None]:
    """It does nothing if this release of JAX lacks the flag."""
    with _LOCK:
        if getattr(jax.config, name, value) == value:
            yield
            return
        jax.config.update(name, value)
        try:
            yield
        finally:
            jax.config.update(name, not value)
