"""Rewrites a trace on tiny arrays as a list of operations on their elements.

The optimizer has already seen whole arrays, so one that works leaf by leaf computes
what it did before. A slot is an index into that list.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from powergrad_optax.experiments._runs.traces import Trace, opened
from powergrad_optax.experiments._sweep._scalars import primitives

# Compilation takes longer with each operation.
_MOST_OPS, _MOST_ELEMENTS = 1500, 16


class Unsuited(Exception):
    """The ordinary path must take this trace."""


class Op(NamedTuple):
    function: Callable[..., Any] | None  # None for an input.
    inputs: tuple[int, ...]
    params: tuple[tuple[str, Any], ...]
    dtype: np.dtype


class Expression(NamedTuple):
    """It says all that it computes, and holds none of the user's objects."""

    # They start with the elements of the trace's arguments, and then those of its data.
    ops: tuple[Op, ...]
    outputs: tuple[int, ...]


# Each operation's slot. What is asked for twice is thus computed once.
Slots = dict[Op, int]


def to_expression(traced: Trace, platform: str) -> Expression:
    jaxpr, slots, given = traced.jaxpr, {}, []
    if jaxpr.effects or any(x is None for x in traced.data):
        raise Unsuited
    held, own = jaxpr.invars[: len(traced.held)], jaxpr.invars[len(traced.held) :]
    for var in *own, *held:
        kind, first = _tiny(var.aval), len(slots)
        for slot in range(first, first + kind.size):
            _emit(slots, Op(None, (), (("slot", slot),), kind.dtype))
        given.append(np.arange(first, len(slots)).reshape(kind.shape))
    outputs = _inline(slots, jaxpr, given[len(own) :] + given[: len(own)], platform)
    return Expression(tuple(slots), tuple(int(i) for x in outputs for i in x.flat))


def evaluate(
    expression: Expression,
    inputs: Sequence[Any],
    after: Callable[[int, Any], Any] | None = None,
) -> list[Any]:
    """`after` may replace the value that an operation gives a slot."""
    values = dict(enumerate(inputs))
    for slot in needed_slots(expression):
        function, sources, params, _ = expression.ops[slot]
        if function is not None:
            value = function(*(values[i] for i in sources), **dict(params))
            values[slot] = after(slot, value) if after else value
    return [values[slot] for slot in expression.outputs]


def needed_slots(expression: Expression) -> list[int]:
    needed = set(expression.outputs)
    for slot in reversed(range(len(expression.ops))):
        if slot in needed:
            needed.update(expression.ops[slot].inputs)
    return sorted(needed)


def literal(raw: bytes, dtype: np.dtype) -> np.ndarray:
    """Bytes tell 0 from -0, and a NaN's are equal to themselves."""
    return np.frombuffer(raw, dtype).reshape(())


def _inline(
    slots: Slots, jaxpr: Any, given: list[np.ndarray], platform: str
) -> list[np.ndarray]:
    """Each of the jaxpr's arrays becomes an array of slots."""
    arrays = dict(zip(jaxpr.invars, given, strict=True))

    def read(var: Any) -> np.ndarray:
        if isinstance(var, core.Literal):
            return _constant(slots, var.val, var.aval)
        return arrays[var]

    for equation in jaxpr.eqns:
        kinds = [_tiny(var.aval) for var in equation.outvars]
        results = _convert(slots, equation, list(map(read, equation.invars)), platform)
        if not equation.primitive.multiple_results:
            results = [results]
        if [np.shape(x) for x in results] != [kind.shape for kind in kinds]:
            raise Unsuited
        arrays.update(zip(equation.outvars, map(np.asarray, results), strict=True))
    return list(map(read, jaxpr.outvars))


def _convert(
    slots: Slots, equation: Any, operands: list[np.ndarray], platform: str
) -> Any:
    name, params = equation.primitive.name, primitives.read_parameters(equation)
    if params is None:
        raise Unsuited
    if name in primitives.CALLS:
        return _call(slots, params[primitives.CALLS[name]], operands, platform)
    if name in primitives.MOVES:
        return primitives.MOVES[name](*operands, **params)
    if name == "cond":  # With these parameters, it is a `lax.platform_dependent`.
        branch = params["branches"][
            _find_branch(params["branches_platforms"], platform)
        ]
        return _call(slots, branch, operands[1:], platform)
    kind = equation.outvars[0].aval
    if name == "platform_index":
        return _constant(slots, _find_branch(params["platforms"], platform), kind)
    if name == "iota":
        return _constant(slots, np.indices(kind.shape)[params["dimension"]], kind)
    if name == "dot_general":
        return _dot(slots, equation, *operands)
    if name in primitives.REDUCTIONS:
        op = Op(primitives.REDUCTIONS[name], (), (), kind.dtype)
        return _reduce(slots, op, operands[0], params["axes"])
    op = Op(equation.primitive.bind, (), tuple(equation.params.items()), kind.dtype)
    return _each(slots, op, *operands)


def _call(
    slots: Slots, closed: Any, operands: list[np.ndarray], platform: str
) -> list[np.ndarray]:
    jaxpr = opened(closed)
    pairs = zip(closed.consts, jaxpr.invars, strict=False)
    held = [_constant(slots, value, var.aval) for value, var in pairs]
    return _inline(slots, jaxpr, held + operands, platform)


def _find_branch(platforms: Sequence[Sequence[str] | None], platform: str) -> int:
    for i, names in enumerate(platforms):
        if names is None or platform in names:
            return i
    raise Unsuited


def _dot(slots: Slots, equation: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    (left, right), (batch, _) = equation.params["dimension_numbers"]
    dtype, *others = {var.aval.dtype for var in (*equation.invars, *equation.outvars)}
    if batch or others or dtype.itemsize < 4:  # Narrow types are summed in wider ones.
        raise Unsuited
    summed = range(len(left))
    a, b = np.moveaxis(a, left, summed), np.moveaxis(b, right, summed)
    own_of_a, own_of_b = tuple(range(len(left), a.ndim)), b.ndim - len(left)
    a, b = a.reshape(a.shape + (1,) * own_of_b), np.expand_dims(b, own_of_a)
    products = _each(slots, Op(lax.mul, (), (), dtype), a, b)
    return _reduce(slots, Op(lax.add, (), (), dtype), products, summed)


def _reduce(slots: Slots, op: Op, x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    x = np.moveaxis(x, tuple(axes), tuple(range(len(axes))))
    terms = x.reshape(-1, *x.shape[len(axes) :])
    return functools.reduce(functools.partial(_each, slots, op), terms)


def _each(slots: Slots, op: Op, *operands: np.ndarray) -> np.ndarray:
    rows = np.broadcast(*operands)
    found = [_emit(slots, op._replace(inputs=tuple(map(int, row)))) for row in rows]
    return np.array(found).reshape(rows.shape)


def _constant(slots: Slots, value: Any, kind: Any) -> np.ndarray:
    dtype, found = _tiny(kind).dtype, []
    for element in np.asarray(value, dtype).flat:
        params = ("raw", element.tobytes()), ("dtype", dtype)
        found.append(_emit(slots, Op(literal, (), params, dtype)))
    return np.array(found).reshape(kind.shape)


def _emit(slots: Slots, op: Op) -> int:
    if len(slots) == _MOST_OPS:
        raise Unsuited
    return slots.setdefault(op, len(slots))


def _tiny(kind: Any) -> Any:
    """The type of a few real numbers. It refuses any other."""
    is_array = isinstance(kind, jax.core.ShapedArray)
    if not (is_array and _is_real(kind.dtype) and 0 < kind.size <= _MOST_ELEMENTS):
        raise Unsuited
    if kind.dtype.itemsize == 8 and jnp.result_type(float) != np.float64:
        raise Unsuited  # It is from a local `enable_x64`.
    return kind


@functools.cache
def _is_real(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, x) for x in (jnp.floating, jnp.integer, jnp.bool_))
