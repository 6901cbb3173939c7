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

from powergrad_optax.experiments._sweep._scalars.expressions import (
    Expression,
    needed_slots,
)

# Storing a value costs about as much as this many operations.
_WORTH_STORING = 5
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


def store_shared(expression: Expression) -> Callable[[int, Any], Any]:
    """A hook for `evaluate`, under which XLA computes costly shared values once.

    XLA gives each output a loop of its own, and repeats in each what they share.
    """
    slots = [slot for slot in needed_slots(expression) if expression.ops[slot].inputs]
    leads_to = {slot: {slot} for slot in expression.outputs}
    uses = {slot: {frozenset([slot])} for slot in expression.outputs}
    for slot in reversed(slots):
        for source in expression.ops[slot].inputs:
            uses.setdefault(source, set()).add(frozenset(leads_to[slot]))
            leads_to.setdefault(source, set()).update(leads_to[slot])
    stored, work = set(), {}
    for slot in slots:
        sources = expression.ops[slot].inputs
        work[slot] = {slot}.union(*(work.get(source, ()) for source in sources))
        if len(uses[slot]) > 1 and len(work[slot]) >= _WORTH_STORING:
            stored.add(slot)
            del work[slot]
    store = as_one_kernel(jax.lax.optimization_barrier)
    return lambda slot, value: store(value) if slot in stored else value
