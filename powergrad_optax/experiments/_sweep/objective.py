"""Traces the objective, or says what is wrong with it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax import _flags
from powergrad_optax.experiments._runs import traces
from powergrad_optax.experiments._runs.traces import Trace


class Objective(NamedTuple):
    function: Callable[[Any, Any], jax.Array]  # Of (point, args), as is the trace.
    value_and_grad: Trace


def value_dtype(start: Any) -> np.dtype:
    is_double = any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(start))
    return np.dtype(np.float64 if is_double else np.float32)


def trace_objective(given: Any, start: Any, args: tuple[Any, ...]) -> Objective:
    """`start` has the shapes of one point."""
    if not callable(given):
        raise TypeError(
            f"objective must be a function, such as LANDSCAPES['beale'], got {given!r}."
        )

    def call(point: Any, traced: Any) -> Any:
        return given(point, *jax.tree.map(_keep_whole, args, traced))

    def function(point: Any, args: Any) -> jax.Array:
        value = call(point, args)
        _require_scalar(value)
        return jnp.asarray(value).astype(value_dtype(start))

    # By default JAX clamps an index that is out of range. JAX 0.8.0 cannot check.
    with _flags.set_to("jax_check_static_indices", True):
        try:
            traced = traces.trace(jax.value_and_grad(function), start, args)
        except Exception as error:
            _require_scalar(_trace_value(call, start, args))
            raise ValueError(
                f"objective cannot be differentiated by jax.grad: {error}"
            ) from error
    return Objective(function, traced)


def _keep_whole(own: Any, traced: Any) -> Any:
    """Traced, Python's whole numbers would overflow and have no negative powers."""
    return own if type(own) in (int, bool) else traced


def _trace_value(call: Any, start: Any, args: tuple[Any, ...]) -> Any:
    shape = jax.tree.map(np.shape, start)
    try:
        return traces.trace(call, start, args).result
    except Exception as error:
        if isinstance(error, IndexError) and "out of bounds" in str(error):
            raise ValueError(
                "objective needs larger points than starts or the domain give it, of"
                f" shape {shape}, or reads past the end of another array: {error}. If"
                " that is meant, write x.at[i].get(mode='clip')."
            ) from error
        with_args = f" and {len(args)} args" if args else ""
        raise ValueError(
            f"objective cannot be traced on one of starts, of shape {shape}{with_args}."
            " It must be written with jax.numpy, and starts must hold the points along"
            f" a leading axis. It raised {type(error).__name__}: {error}"
        ) from error


def _require_scalar(value: Any) -> None:
    found = traces.shapes(value)
    is_scalar = getattr(found, "shape", None) == ()
    if not (is_scalar and jnp.issubdtype(found.dtype, jnp.floating)):
        got = jax.tree.map(lambda x: f"{x.dtype} of shape {x.shape}", found)
        raise ValueError(f"objective must return a real scalar, got {got}.")
