"""Traces the objective, or says what is wrong with it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax.experiments._runs import traces
from powergrad_optax.experiments._runs.identity import identify
from powergrad_optax.experiments._runs.programs import Cache
from powergrad_optax.experiments._runs.traces import Trace
from powergrad_optax.experiments._sweep.scalars import is_plain

# Differentiating takes several times as long as tracing. Plain arithmetic has only
# JAX's own rules and holds no data, so its derivative is known from its operations.
_derivatives = Cache()


class Objective(NamedTuple):
    function: Callable[[Any, Any], jax.Array]  # Of (point, args), as is the trace.
    start: Any  # The shapes of one point.
    args: Any  # The shapes of the extra arguments.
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
    args = jax.tree.map(shape_of, args)
    value = _trace_value(given, start, args, platform)

    def function(point: Any, args: Any) -> jax.Array:
        return jnp.asarray(given(point, *args)).astype(value_dtype(start))

    key = None
    if is_plain(value) and value.inlined <= {"jit"}:
        key = (
            identify(value).code,
            value_dtype(start),
            len(jax.tree.leaves(start)),
            jnp.result_type(float),
        )
    if key and (known := _derivatives.get(key)):
        return Objective(function, start, args, known)
    _check_indices(given, start, args)
    try:
        both = traces.trace(
            jax.value_and_grad(function), start, args, platform=platform
        )
    except Exception as error:
        raise ValueError(
            f"objective cannot be differentiated by jax.grad: {error}"
        ) from error
    if key:
        _derivatives.keep(key, both)
    return Objective(function, start, args, both)


def _trace_value(given: Any, start: Any, args: Any, platform: str) -> Trace:
    try:
        value = traces.trace(lambda p, a: given(p, *a), start, args, platform=platform)
    except Exception as error:
        with_args = f" and {len(args)} args" if args else ""
        raise ValueError(
            "objective cannot be traced on one of starts, of shape"
            f" {jax.tree.map(np.shape, start)}{with_args}. It must be written with"
            " jax.numpy, and starts must hold the points along a leading axis. It"
            f" raised {type(error).__name__}: {error}"
        ) from error
    out = value.result
    is_scalar = getattr(out, "shape", None) == ()
    if not (is_scalar and jnp.issubdtype(out.dtype, jnp.floating)):
        got = jax.tree.map(lambda x: f"{x.dtype} of shape {x.shape}", out)
        raise ValueError(f"objective must return a real scalar, got {got}.")
    return value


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
