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

from powergrad_optax.experiments._runs.traces import Trace

# Storing a value costs about as much as this many operations.
_WORTH_STORING = 10
_REQUEST = {"inlineable": "false", "xla_cpu_small_call": "true"}


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        metadata = importlib.import_module("jax.experimental.xla_metadata")
    except ImportError:
        return function
    if hasattr(metadata, "xla_metadata_call"):
        return metadata.xla_metadata_call(function, **_REQUEST)
    if not hasattr(metadata, "set_xla_metadata"):
        return function

    def inner(*args: Any) -> Any:
        # Only the call may carry the request: XLA simplifies tagged operations less.
        with metadata.set_xla_metadata(**dict.fromkeys(_REQUEST)):
            return function(*args)

    def tagged(*args: Any) -> Any:
        with metadata.set_xla_metadata(**_REQUEST):
            return jax.jit(inner)(*args)

    return tagged


def store_shared(traced: Trace, outputs: bool) -> Callable[[int, Any], Any]:
    """A hook for `call_flat`, under which XLA computes costly shared values once.

    XLA gives each output a loop of its own, and repeats in each what they share. With
    `outputs`, the outputs are stored as well.
    """
    leads_to = {slot: {slot} for slot in traced.outputs}
    uses: dict[int, set[frozenset[int]]] = {}
    for op in reversed(traced.ops):
        for slot in op.inputs:
            uses.setdefault(slot, set()).add(frozenset(leads_to[op.outputs[0]]))
            leads_to.setdefault(slot, set()).update(leads_to[op.outputs[0]])
    stored, work = set(traced.outputs) if outputs else set(), {}
    for op in traced.ops:
        (slot,) = op.outputs
        work[slot] = {slot}.union(*(work.get(each, ()) for each in op.inputs))
        if len(uses.get(slot, ())) > 1 and len(work[slot]) >= _WORTH_STORING:
            stored.add(slot)
            del work[slot]
    store = as_one_kernel(jax.lax.optimization_barrier)
    return lambda slot, value: store(value) if slot in stored else value
