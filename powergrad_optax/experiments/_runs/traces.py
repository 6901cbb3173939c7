"""What a user's function computes at this moment, as a flat list of operations.

A function may read a global, a closure or a derivative rule that has changed since
the last call, so nothing is remembered about a function object. Each call traces it
again, and everything that is compiled or compared comes from that one trace.

Take derivatives inside the traced function: a trace has no derivative rules left.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# The parameter that holds the body of each primitive that is only a call.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
# Arrays up to this size are compiled in, where XLA can fold them.
SMALL = 16


class Op(NamedTuple):
    """Its inputs and outputs are slots: indices into the trace's `types`."""

    primitive: core.Primitive
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    has_effects: bool = False
    partitionable: bool | None = None  # The setting that selects Threefry's stream.


class Trace(NamedTuple):
    ops: list[Op]
    types: list[Any]  # The shape and dtype of each slot.
    inputs: list[int]  # The leaves of the arguments.
    outputs: list[int]
    literals: dict[int, Any]  # Values that are compiled in.
    constants: dict[int, Any]  # Closed-over data, which programs take as arguments.
    inlined: set[str]  # The kinds of call that are gone, such as "custom_jvp_call".
    result: Any = None  # The shapes of what the function returns, as its pytree.


def trace(function: Callable[..., Any], *args: Any, platform: str) -> Trace:
    """Traces `function` on arrays or their shapes, for a device of this platform."""
    # The lambda is new, so that JAX cannot answer from its own cache.
    jaxpr, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    return flatten(jaxpr, platform)._replace(result=result)


def flatten(jaxpr: Any, platform: str | None = None) -> Trace:
    """Inlines calls, which brings out the data that nested `jit`s hold."""
    flat = Trace([], [], [], [], {}, {}, set())
    flat.inputs.extend(_new(flat, var) for var in getattr(jaxpr, "jaxpr", jaxpr).invars)
    flat.outputs.extend(_inline(flat, jaxpr, flat.inputs, platform))
    return prune(flat)


def _inline(
    flat: Trace, closed: Any, inputs: Sequence[int], platform: str | None
) -> list[int]:
    body = getattr(closed, "jaxpr", closed)
    slots = dict(zip(body.invars, inputs, strict=True))
    for var, value in zip(body.constvars, getattr(closed, "consts", ()), strict=True):
        slots[var] = _hold(flat, var, value)

    def read(var: Any) -> int:
        return (
            _hold(flat, var, var.val) if isinstance(var, core.Literal) else slots[var]
        )

    for eqn in body.eqns:
        ins, name = tuple(map(read, eqn.invars)), eqn.primitive.name
        if name in _CALLS:
            flat.inlined.add(name)
            outs = _inline(flat, eqn.params[_CALLS[name]], ins, platform)
        elif name == "reshard" and not any(eqn.params["dst_sharding"].spec):
            outs = ins  # Like the hints in `_unplaced`.
        elif platform and (choices := eqn.params.get("branches_platforms")):
            branches = zip(choices, eqn.params["branches"], strict=True)
            outs = _inline(flat, _branch_for(platform, branches), ins[1:], platform)
        else:
            outs = tuple(_new(flat, var) for var in eqn.outvars)
            stream = _is_partitionable(eqn) if "random" in name else None
            params, effects = _unplaced(eqn), bool(eqn.effects)
            flat.ops.append(Op(eqn.primitive, params, ins, outs, effects, stream))
        slots.update(zip(eqn.outvars, outs, strict=True))
    return list(map(read, body.outvars))


def _is_partitionable(eqn: core.JaxprEqn) -> bool:
    with eqn.ctx.manager:
        return jax.config.jax_threefry_partitionable  # pyright: ignore[reportAttributeAccessIssue]


def _new(flat: Trace, var: Any) -> int:
    flat.types.append(var.aval)
    return len(flat.types) - 1


def _hold(flat: Trace, var: Any, value: Any) -> int:
    slot = _new(flat, var)
    if not is_array(value):  # Such as a mutable reference.
        flat.literals[slot] = value
    elif is_key(var.aval) or var.aval.size > SMALL:
        # While its wrapper of a float64 array lives, JAX goes on using the float32
        # copy inside, even once the array has been changed in place.
        flat.constants[slot] = (
            value if isinstance(value, jax.Array) else np.asarray(value)
        )
    else:
        flat.literals[slot] = np.array(value, var.aval.dtype)
    return slot


def _branch_for(platform: str, branches: Iterable[tuple[Any, Any]]) -> Any:
    """The branch of a `lax.platform_dependent` that will run."""
    for names, branch in branches:
        if names is None or platform in names:
            return branch
    raise ValueError(f"lax.platform_dependent has no branch for {platform}.")


def _unplaced(eqn: core.JaxprEqn) -> dict[str, Any]:
    """Its parameters without a hint to replicate, which would tie it to one mesh."""
    if eqn.primitive.name == "sharding_constraint":
        return eqn.params
    return eqn.params | {
        key: None
        for key in ("sharding", "out_sharding")
        if isinstance(hint := eqn.params.get(key), jax.NamedSharding)
        and not any(hint.spec)
    }


def prune(traced: Trace) -> Trace:
    """Drops what neither an output nor an effect needs."""
    needed, ops = set(traced.outputs), []
    for op in reversed(traced.ops):
        if op.has_effects or not needed.isdisjoint(op.outputs):
            needed.update(op.inputs)
            ops.append(op)
    return traced._replace(
        ops=ops[::-1],
        literals={k: x for k, x in traced.literals.items() if k in needed},
        constants={k: x for k, x in traced.constants.items() if k in needed},
    )


def call(traced: Trace, constants: Sequence[Any], *args: Any) -> Any:
    """Computes the traced function. `constants` stand for those that it closed over."""
    outputs = call_flat(traced, constants, jax.tree.leaves(args))
    return jax.tree.structure(traced.result).unflatten(outputs)


def call_flat(
    traced: Trace,
    constants: Sequence[Any],
    inputs: Sequence[Any],
    after: Callable[[int, Any], Any] | None = None,
) -> list[Any]:
    """`after` may replace the value that an operation gives a slot."""
    values = traced.literals | dict(zip(traced.constants, constants, strict=True))
    values.update(zip(traced.inputs, inputs, strict=True))
    for op in traced.ops:
        apply = functools.partial(_bind, op)
        if _batches_wrongly(op, traced):
            apply = jax.custom_batching.sequential_vmap(apply)
        results = apply(*(values[slot] for slot in op.inputs))
        for slot, value in zip(op.outputs, results, strict=True):
            values[slot] = after(slot, value) if after else value
    return [values[slot] for slot in traced.outputs]


def _bind(op: Op, *inputs: Any) -> Sequence[Any]:
    if op.partitionable is not None:
        with jax.threefry_partitionable(op.partitionable):
            return _bind(op._replace(partitionable=None), *inputs)
    found: Any = op.primitive.get_bind_params(op.params)
    functions, params = found if isinstance(found, tuple) else ((), found)  # JAX 0.8
    results = op.primitive.bind(*functions, *inputs, **params)
    return results if op.primitive.multiple_results else [results]


def _batches_wrongly(op: Op, traced: Trace) -> bool:
    """Under `vmap`, XLA's own generator draws for every run from the first key."""
    types = (traced.types[slot] for slot in op.inputs)
    return (
        op.primitive.name == "rng_bit_generator"
        or any(is_key(x) and "rbg" in str(x.dtype) for x in types)
        or any(_batches_wrongly(o, body) for body in bodies(op) for o in body.ops)
    )


def bodies(op: Op) -> Iterator[Trace]:
    """What a loop, a branch or a solve runs."""
    for value in op.params.values():
        for each in value if isinstance(value, tuple | list) else [value]:
            if is_jaxpr(each):
                yield flatten(each)


def varying(traced: Trace, inputs: Iterable[bool]) -> set[int]:
    """The slots that depend on the inputs marked True."""
    slots = {slot for slot, marked in zip(traced.inputs, inputs, strict=True) if marked}
    for op in traced.ops:
        if not slots.isdisjoint(op.inputs):
            slots.update(op.outputs)
    return slots


def bytes_needed(traced: Trace, inputs: Iterable[bool]) -> int:
    """A bound on the temporaries that depend on the inputs marked True."""
    slots = varying(traced, inputs)
    return sum(
        sum(count_bytes(traced.types[slot]) for slot in op.outputs)
        + sum(bytes_needed(body, [True] * len(body.inputs)) for body in bodies(op))
        for op in traced.ops
        if not slots.isdisjoint(op.inputs)
    )


def uses_mesh(traced: Trace) -> bool:
    """Whether it can run only under the mesh of its data or its constraints."""

    def has_mesh(x: Any) -> bool:
        mesh = getattr(x, "mesh", x)
        return bool(getattr(mesh, "axis_names", None))

    def is_bound(body: Trace) -> bool:
        shardings = (getattr(x, "sharding", None) for x in body.types)
        return any(map(has_mesh, shardings)) or uses_mesh(body)

    return any(
        any(map(has_mesh, op.params.values())) or any(map(is_bound, bodies(op)))
        for op in traced.ops
    )


def count_bytes(x: Any) -> int:
    return x.size * x.dtype.itemsize if hasattr(x, "dtype") else 0


def is_array(x: Any) -> bool:
    if isinstance(x, jax.Ref):
        return False
    return isinstance(x, int | float | complex) or hasattr(x, "__array__") or is_key(x)


def is_key(x: Any) -> bool:
    return hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def is_jaxpr(x: Any) -> bool:
    return isinstance(x, core.Jaxpr | core.ClosedJaxpr)
