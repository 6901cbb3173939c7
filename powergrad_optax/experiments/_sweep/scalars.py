"""Rewrites a trace on tiny arrays as one on their separate elements.

Across runs, each element is then a long vector, which the CPU handles several times
faster than short rows. The optimizer has already seen whole arrays, so one that works
leaf by leaf computes what it did before.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from powergrad_optax.experiments._runs import traces
from powergrad_optax.experiments._runs.identity import Identity, is_jaxs
from powergrad_optax.experiments._runs.programs import Cache
from powergrad_optax.experiments._runs.traces import Op, Trace

# Compilation takes longer with each operation.
_MOST_OPS = 1000
_ELEMENTWISE = frozenset(
    """abs add add_any and atan atan2 bitcast_convert_type ceil clamp
    convert_element_type cos cosh div eq erf exp exp2 expm1 floor ge gt integer_pow
    is_finite le log log1p logistic lt max min mul ne neg not one_minus_square or
    polynomial pow rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square sub tan tanh xor""".split()
)
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def _broadcast(x: Any, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(
        x.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape
    )


def _slice(x: Any, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x: Any, fill: Any, padding_config: Any) -> Any:
    for axis, (low, high, gap) in enumerate(padding_config):
        places = low + np.arange(x.shape[axis]) * (gap + 1)
        size = low + high + x.shape[axis] + max(x.shape[axis] - 1, 0) * gap
        rows, kept = np.moveaxis(x, axis, 0), (places >= 0) & (places < size)
        padded = np.full((size, *rows.shape[1:]), fill)
        padded[places[kept]] = rows[kept]
        x = np.moveaxis(padded, 0, axis)
    return x


# These only move elements about, so NumPy can do the same to arrays of slots.
_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "copy": lambda x: x,
    "pad": _pad,
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, tuple(dimensions)),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "stop_gradient": lambda x: x,
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
}


class _Unsuited(Exception):
    pass


_rewritten = Cache()


def is_plain(traced: Trace) -> bool:
    """Whether it is JAX's own simple arithmetic on tiny arrays, and holds no data."""
    known = {*_ELEMENTWISE, *_REDUCTIONS, *_MOVES, "iota", "dot_general"}
    used = {
        *traced.inputs,
        *traced.literals,
        *(s for o in traced.ops for s in o.outputs),
    }
    return (
        not traced.constants
        and all(
            op.primitive.name in known and is_jaxs(op.primitive) for op in traced.ops
        )
        and all(isinstance(x, np.ndarray) for x in traced.literals.values())
        and all(_is_tiny(traced.types[slot]) for slot in used)
    )


def to_scalars(parts: dict[str, Trace], identity: Identity) -> dict[str, Trace] | None:
    """Each input and output of each part becomes its elements, in order.

    `identity` is that of all the parts. The result is None if one of them is unsuited.
    """
    if not identity.is_complete:
        return None
    if found := _rewritten.get(identity.code):
        return found
    if not all(map(is_plain, parts.values())):
        return None
    try:
        scalars = {name: _rewrite(part) for name, part in parts.items()}
    except _Unsuited:
        return None
    return _rewritten.keep(identity.code, scalars)


def _is_tiny(x: Any) -> bool:
    kinds = jnp.floating, jnp.integer, jnp.bool_
    is_real = hasattr(x, "dtype") and any(jnp.issubdtype(x.dtype, k) for k in kinds)
    return is_real and x.size <= traces.SMALL


def _rewrite(traced: Trace) -> Trace:
    flat = Trace([], [], [], [], {}, {}, set())

    def new(dtype: Any) -> int:
        flat.types.append(jax.ShapeDtypeStruct((), dtype))
        return len(flat.types) - 1

    def literal(value: np.ndarray) -> np.ndarray:
        slots = [new(value.dtype) for _ in range(value.size)]
        flat.literals.update(zip(slots, map(np.asarray, value.ravel()), strict=True))
        return np.array(slots, int).reshape(value.shape)

    def each(op: Op, dtype: Any, *operands: Any) -> np.ndarray:
        @functools.cache  # An element that was broadcast is computed once.
        def emit(*inputs: int) -> int:
            if len(flat.ops) == _MOST_OPS:
                raise _Unsuited
            flat.ops.append(op._replace(inputs=inputs, outputs=(new(dtype),)))
            return flat.ops[-1].outputs[0]

        spread = np.broadcast_arrays(*operands)
        rows = zip(*(x.ravel().tolist() for x in spread), strict=True)
        return np.array([emit(*row) for row in rows], int).reshape(spread[0].shape)

    def reduce(function: Any, dtype: Any, x: np.ndarray, axes: Any) -> np.ndarray:
        if not x.size:
            raise _Unsuited
        x = np.moveaxis(x, tuple(axes), tuple(range(len(axes))))
        combine = functools.partial(each, _op_of(function, dtype), dtype)
        return functools.reduce(combine, x.reshape(-1, *x.shape[len(axes) :]))

    def convert(op: Op, operands: list[np.ndarray]) -> Any:
        name, out = op.primitive.name, traced.types[op.outputs[0]]
        dtypes = {traced.types[slot].dtype for slot in op.inputs}
        if name in _MOVES:
            try:
                return _MOVES[name](*operands, **op.params)
            except TypeError:  # A later JAX has given it other parameters.
                raise _Unsuited from None
        if name in _REDUCTIONS:
            return reduce(_REDUCTIONS[name], out.dtype, operands[0], op.params["axes"])
        if name == "iota":
            return literal(
                np.indices(out.shape)[op.params["dimension"]].astype(out.dtype)
            )
        if name == "dot_general" and dtypes == {out.dtype} and out.dtype.itemsize >= 4:
            (left, right), (batch, _) = op.params["dimension_numbers"]
            if not batch:
                a = np.moveaxis(operands[0], left, range(len(left)))
                b = np.moveaxis(operands[1], right, range(len(right)))
                a = a.reshape(a.shape + (1,) * (b.ndim - len(left)))
                b = np.expand_dims(b, tuple(range(len(left), operands[0].ndim)))
                products = each(_op_of(lax.mul, out.dtype), out.dtype, a, b)
                return reduce(lax.add, out.dtype, products, range(len(left)))
        if name in _ELEMENTWISE:
            return each(op, out.dtype, *operands)
        raise _Unsuited

    slots = {slot: literal(value) for slot, value in traced.literals.items()}
    for slot in traced.inputs:
        kind = traced.types[slot]
        fresh = [new(kind.dtype) for _ in range(kind.size)]
        flat.inputs.extend(fresh)
        slots[slot] = np.array(fresh, int).reshape(kind.shape)
    for op in traced.ops:
        results = convert(op, [slots[slot] for slot in op.inputs])
        results = results if op.primitive.multiple_results else [results]
        for slot, result in zip(op.outputs, results, strict=True):
            if np.shape(result) != traced.types[slot].shape:
                raise _Unsuited
            slots[slot] = np.asarray(result)
    flat.outputs.extend(
        s for slot in traced.outputs for s in slots[slot].ravel().tolist()
    )
    return traces.prune(flat)


def share_divisions(traced: Trace, marks: list[bool]) -> Trace:
    """Divides once by what all runs share, such as Adam's bias correction.

    XLA does the same on a mesh alone, and results would then depend on the devices.
    `marks` says which inputs differ between runs.
    """
    varying, ops = traces.varying(traced, marks), []
    types, literals = list(traced.types), dict(traced.literals)
    for op in traced.ops:
        kind = types[op.outputs[0]]
        is_division = op.primitive.name == "div" and kind.dtype in (
            np.float32,
            np.float64,
        )
        if is_division and [x in varying or x in literals for x in op.inputs] == [
            True,
            False,
        ]:
            one, inverse = len(types), len(types) + 1
            types += [kind, kind]
            literals[one] = np.ones((), kind.dtype)
            ops.append(op._replace(inputs=(one, op.inputs[1]), outputs=(inverse,)))
            op = _op_of(lax.mul, kind.dtype)._replace(
                inputs=(op.inputs[0], inverse), outputs=op.outputs
            )
        ops.append(op)
    return traced._replace(ops=ops, types=types, literals=literals)


@functools.cache
def _op_of(function: Callable[..., Any], dtype: Any) -> Op:
    scalar = jax.ShapeDtypeStruct((), dtype)
    (op,) = traces.trace(function, scalar, scalar, platform="cpu").ops
    return op
