"""Tells whether two traces are the same, and admits when that cannot be shown."""

import dataclasses
import enum
import functools
import hashlib
import inspect
import numbers
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from powergrad_optax.experiments._runs import traces
from powergrad_optax.experiments._runs.traces import Trace


class Identity(NamedTuple):
    """Traces with one `code` compute the same from the same arguments and constants.

    That holds only if `is_complete`. A host callback, foreign code or a batching rule
    can do something else with no change that a digest could see.
    """

    code: str
    is_complete: bool
    embedded: dict[str, int]  # The digest and size of data compiled into a loop's body.


def digest(*parts: Any) -> str:
    """Of strings and bytes."""
    hasher = hashlib.sha256()
    for part in parts:
        hasher.update(part.encode() if isinstance(part, str) else part)
    return hasher.hexdigest()[:16]


def digest_array(array: Any) -> str:
    if traces.is_key(array):
        return digest(str(array.dtype), digest_array(jax.random.key_data(array)))
    array = np.asarray(array)
    return digest(_type(array), array.ravel().view(np.uint8))


def identify(*given: Trace) -> Identity:
    unknown: list[Any] = []
    embedded: dict[str, int] = {}

    def of_trace(traced: Trace) -> str:
        # Slots are named in the order of their use, which unused ones cannot change.
        names = {slot: f"in{i}" for i, slot in enumerate(traced.inputs)}
        names |= {slot: f"const{i}" for i, slot in enumerate(traced.constants)}
        lines = [_type(traced.types[slot]) for slot in names]
        names |= {slot: of_value(x) for slot, x in traced.literals.items()}
        for i, op in enumerate(traced.ops):
            if op.has_effects or not is_jaxs(op.primitive):
                unknown.append(op.primitive)
            # A policy of `jax.checkpoint` has done its work once the derivative exists.
            params = {key: x for key, x in op.params.items() if key != "policy"}
            lines += [op.primitive.name, of_value(params), str(op.partitionable)]
            lines += [names[slot] for slot in op.inputs]
            lines += [_type(traced.types[slot]) for slot in op.outputs]
            names |= {slot: f"{i}.{j}" for j, slot in enumerate(op.outputs)}
        return digest("\n".join([*lines, *(names[slot] for slot in traced.outputs)]))

    def of_value(x: Any) -> str:
        if x is None or isinstance(
            x, numbers.Number | str | bytes | enum.Enum | np.dtype
        ):
            return repr(x)
        if traces.is_jaxpr(x):
            body = traces.flatten(x)
            held = {
                digest_array(c): traces.count_bytes(c) for c in body.constants.values()
            }
            embedded.update(held)
            return digest(of_trace(body), *map(digest_array, body.constants.values()))
        if isinstance(x, np.ndarray | np.generic):
            return digest_array(x)
        if isinstance(x, dict):
            return of_value(sorted(x.items(), key=lambda item: str(item[0])))
        if isinstance(x, tuple | list):
            return f"({','.join(map(of_value, x))})"
        if isinstance(x, set | frozenset):
            return of_value(sorted(map(of_value, x)))
        if text := _name_in_jax(x):
            return text
        if dataclasses.is_dataclass(x) and _is_from_jax(type(x)):
            return of_value([getattr(x, field.name) for field in dataclasses.fields(x)])
        unknown.append(x)
        return "?"

    code = digest(*map(of_trace, given))
    return Identity(code, not unknown, embedded)


def _type(x: Any) -> str:
    return _spell(getattr(x, "dtype", None), getattr(x, "shape", None))


@functools.lru_cache(1024)  # NumPy takes microseconds to name a dtype.
def _spell(dtype: Any, shape: Any) -> str:
    return f"{dtype}{shape}"


def _is_from_jax(x: Any) -> bool:
    return str(x.__module__).partition(".")[0] in ("jax", "jaxlib")


def _name_in_jax(x: Any) -> str | None:
    """Text that says all about one of JAX's own objects, if there is such a text."""
    if isinstance(x, type):
        return repr(x) if _is_from_jax(x) or issubclass(x, np.generic) else None
    function = getattr(x, "__wrapped__", x) if _is_from_jax(type(x)) else x
    if inspect.isfunction(function):
        source = function.__globals__.get("__name__", "")  # `wraps` cannot forge it.
        is_plain = source.startswith("jax.") and not function.__closure__
        return f"{source}.{function.__qualname__}" if is_plain else None
    holds_code = callable(x) or hasattr(x, "call_wrapped") or isinstance(x, jax.Ref)
    if holds_code or not _is_from_jax(type(x)) or isinstance(x, jax.Array):
        return None
    return None if "0x" in repr(x) else repr(x)


_JAXS: set[core.Primitive] = set()


def is_jaxs(primitive: core.Primitive) -> bool:
    """Whether JAX defines what it does. Anyone else's rules may change under it."""
    if primitive not in _JAXS:
        modules = [m for name, m in sys.modules.copy().items() if name[:4] == "jax."]
        _JAXS.update(_primitives(modules))
    return primitive in _JAXS and primitive.name != "ffi_call"


def _primitives(modules: Iterable[Any]) -> list[core.Primitive]:
    values = (x for module in modules for x in list(vars(module).values()))
    return [x for x in values if isinstance(x, core.Primitive)]
