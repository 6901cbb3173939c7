"""What a user's function computes at this moment, with its data set apart.

A function may read a global, a closure or a derivative rule that has changed since
the last call, so nothing is remembered about a function object. Each call traces it
again, and everything that is compiled or compared comes from that trace.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr


class Trace(NamedTuple):
    jaxpr: Jaxpr  # It takes the arrays that it closed over, and then the arguments.
    held: list[Any]  # Those arrays.
    # The same, for programs to take as arguments. None marks one that must stay inside.
    data: list[Any]
    arguments: tuple[Any, ...]  # Shapes, as is the result.
    result: Any


def trace(function: Callable[..., Any], *args: Any) -> Trace:
    """Traces `function` on arrays or their shapes."""
    args = shapes(args)
    # The lambda is new, so that JAX cannot answer from its own cache.
    closed, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    # While its wrapper of a float64 array lives, JAX goes on using the float32 copy
    # inside, even once the array has been changed in place. So we keep no wrapper.
    held = [np.asarray(x) if _is_wrapper(x) else x for x in closed.consts]
    data = [x if _can_be_passed(x) else None for x in held]
    return Trace(opened(closed), held, data, args, shapes(result))


def opened(closed: Any) -> Jaxpr:
    """Without its `consts`, which become its first inputs.

    JAX is merging `ClosedJaxpr` into `Jaxpr`, and only this function tells them apart.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=inputs)


def call(traced: Trace, *args: Any, data: Sequence[Any] | None = None) -> Any:
    """Computes the traced function. `data` stands for what it closed over."""
    held = traced.held
    if data is not None:
        held = [own if x is None else x for own, x in zip(held, data, strict=True)]
    outputs = jax.core.eval_jaxpr(traced.jaxpr, [], *held, *jax.tree.leaves(args))
    return jax.tree.structure(traced.result).unflatten(outputs)


def as_program(traced: Trace) -> tuple[Callable[..., list[Any]], tuple[Any, ...]]:
    """A function from the data and a list of arrays to a list, and its arguments.

    Lists tie no compiled program to the user's classes.
    """

    def program(data: list[Any], inputs: list[Any]) -> list[Any]:
        return jax.tree.leaves(call(traced, inputs, data=data))

    return program, strong_shapes((traced.data, jax.tree.leaves(traced.arguments)))


def shapes(tree: Any) -> Any:
    """The type of a Python number is weak, and so promotes as in a plain loop."""

    def shape_of(x: Any) -> jax.ShapeDtypeStruct:
        is_weak = getattr(x, "weak_type", type(x) in (int, float, complex))
        dtype = x.dtype if hasattr(x, "dtype") else jnp.result_type(x)
        return jax.ShapeDtypeStruct(np.shape(x), dtype, weak_type=is_weak)

    return jax.tree.map(shape_of, tree)


def strong_shapes(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shapes(tree))


def is_key(x: Any) -> bool:
    return hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _is_wrapper(x: Any) -> bool:
    return not isinstance(x, jax.Array) and _can_be_passed(x)


def _can_be_passed(x: Any) -> bool:
    """As an argument, an array from a local `enable_x64` would lose its precision."""
    if isinstance(x, jax.Ref) or not hasattr(x, "__array__"):
        return is_key(x)
    return is_key(x) or x.dtype == jax.dtypes.canonicalize_dtype(x.dtype)
