"""Asks XLA to compile a whole loop as one CPU kernel.

Its runtime otherwise dispatches each fusion of each step apart, which costs as much as
the arithmetic of a small block. The request is experimental, and XLA fails on it for
matrix products, sorts, solves and FFTs, so only programs of scalars may make it.
Without it they are slower and no less right.
"""

import importlib
from collections.abc import Callable
from typing import Any

import jax

_REQUEST = {"inlineable": "false", "xla_cpu_small_call": "true"}


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Nested in another, it also makes XLA store its results and not recompute them."""
    try:
        metadata = importlib.import_module("jax.experimental.xla_metadata")
    except ImportError:
        return function
    if hasattr(metadata, "xla_metadata_call"):
        return metadata.xla_metadata_call(function, **_REQUEST)
    if not hasattr(metadata, "set_xla_metadata"):
        return function

    def tagged(*args: Any) -> Any:
        with metadata.set_xla_metadata(**_REQUEST):
            return jax.jit(function)(*args)

    return tagged
