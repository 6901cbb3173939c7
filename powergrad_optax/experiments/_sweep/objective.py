"""Traces the objective, or says what is wrong with it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax.experiments._runs import traces
from powergrad_optax.experiments._runs.traces import Trace


class Objective(NamedTuple):
    """Both traces take (point, args)."""

    function: Callable[[Any, Any], jax.Array]
    start: Any  # The shapes of one point.
    args: Any  # The shapes of the extra arguments.
    value: Trace
    value_and_grad: Trace


def value_dtype(start: Any) -> np.dtype:
    is_double = any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(start))
    return np.dtype(np.float64 if is_double else np.float32)


def shape_of(x: Any) -> jax.ShapeDtypeStruct:
    is_weak = getattr(x, "weak_type", type(x) in (int, float, complex))
    dtype = x.dtype if hasattr(x, "dtype") else jnp.result_type(x)
    return jax.ShapeDtypeStruct(np.shape(x), dtype, weak_type=is_weak)


def trace_objective(given: Any, start: Any, args: Any, platform: str) -> Objective:
    if not callable(given):
        raise TypeError(
            f"objective must be a function, such as LANDSCAPES['beale'], got {given!r}."
        )
    args, shapes = jax.tree.map(shape_of, args), jax.tree.map(np.shape, start)
    try:
        value = traces.trace(lambda p, a: given(p, *a), start, args, platform=platform)
    except Exception as error:
        with_args = f" and {len(args)} args" if args else ""
        raise ValueError(
            f"objective cannot be traced on one of starts, of shape {shapes}"
            f"{with_args}. It must be written with jax.numpy, and starts must hold the"
            " points along a leading axis."
            f" It raised {type(error).__name__}: {error}"
        ) from error
    out = value.result
    is_scalar = getattr(out, "shape", None) == ()
    if not (is_scalar and jnp.issubdtype(out.dtype, jnp.floating)):
        got = jax.tree.map(lambda x: f"{x.dtype} of shape {x.shape}", out)
        raise ValueError(f"objective must return a real scalar, got {got}.")
    _check_indices(given, start, args)

    def function(point: Any, args: Any) -> jax.Array:
        return jnp.asarray(given(point, *args)).astype(value_dtype(start))

    try:
        both = traces.trace(
            jax.value_and_grad(function), start, args, platform=platform
        )
    except Exception as error:
        raise ValueError(
            f"objective cannot be differentiated by jax.grad: {error}"
        ) from error
    return Objective(function, start, args, value, both)


def _check_indices(given: Any, start: Any, args: Any) -> None:
    """JAX clamps an index that is out of range, so let NumPy look for one."""
    ones = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), start)
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda args: given(ones, *args), args)
    except Exception as error:  # Any other error means only that it needs JAX arrays.
        if isinstance(error, IndexError) and "out of bounds" in str(error):
            raise ValueError(
                "objective needs larger points than starts or the domain give it, of"
                f" shape {jax.tree.map(np.shape, start)}: {error}."
            ) from None


def check_batching(objective: Objective) -> None:
    """Raises if the objective is why a program cannot be built."""
    traced, start = objective.value_and_grad, objective.start
    points = jax.tree.map(lambda x: jax.ShapeDtypeStruct((2, *x.shape), x.dtype), start)
    batched = jax.vmap(lambda *a: traces.call(traced, *a), (None, 0, None))
    try:
        jax.eval_shape(batched, list(traced.constants.values()), points, objective.args)
    except Exception as error:
        raise ValueError(
            "objective cannot be batched by jax.vmap, which runs the starts side by"
            " side. A jax.pure_callback needs vmap_method='sequential' for that. It"
            f" raised {type(error).__name__}: {error}"
        ) from error
