"""What a user's functions compute now. They may read a global that has changed."""

import functools
import inspect
import numbers
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from powergrad_optax.experiments._runs.checkpoint import digest
from powergrad_optax.experiments._sweep.program import value_dtype


def of_objective(objective: Any, start: Any) -> str:
    """Also checks that the objective suits the shapes of a start."""
    is_ours = _cannot_change(objective) and getattr(start, "shape", None) == (2,)
    return "" if is_ours else _fingerprint(_trace_objective(objective, start))


def of_factory(factory: Any, keywords: dict[str, Any], start: Any) -> str:
    if _cannot_change(factory):
        return ""
    return _fingerprint(_trace_update(factory, keywords, start))


def _cannot_change(value: Any) -> bool:
    """Tracing takes milliseconds, which Optax's functions and ours can be spared."""
    if isinstance(value, functools.partial):
        parts = value.func, *value.args, *value.keywords.values()
        return all(isinstance(x, numbers.Number) or _cannot_change(x) for x in parts)
    if not inspect.isfunction(value) or value.__closure__:
        return False
    return str(value.__module__).partition(".")[0] in ("optax", "powergrad_optax")


def _fingerprint(traced: Any) -> str:
    """Of a jaxpr with its constants, and without the addresses of its functions."""
    constants = jax.tree.leaves(optax.tree.unwrap_random_key_data(traced.consts))
    text = re.sub(r"0x[0-9a-f]+", "", str(traced))
    return digest(text, *(np.asarray(x).tobytes() for x in constants))


def _trace_update(factory: Any, keywords: dict[str, Any], start: Any) -> Any:
    def update(keywords: dict[str, Any], point: Any) -> Any:
        tx = optax.with_extra_args_support(factory(**keywords))
        value = jnp.zeros((), value_dtype(start))
        extra = {"value": value, "grad": point, "value_fn": lambda _: value}
        return tx.update(point, tx.init(point), point, **extra)

    return jax.make_jaxpr(update)(keywords, start)


def _trace_objective(objective: Any, start: Any) -> Any:
    if not callable(objective):
        raise TypeError(
            "objective must be a function, such as LANDSCAPES['beale'], got"
            f" {objective!r}."
        )
    shapes = jax.tree.map(lambda leaf: leaf.shape, start)
    try:
        # The lambda is new, so that JAX cannot answer from its own cache.
        traced, out = jax.make_jaxpr(lambda p: objective(p), return_shape=True)(start)
    except Exception as error:
        raise ValueError(
            f"objective cannot be traced on one of starts, of shape {shapes}. It must"
            " be written with jax.numpy, and starts must hold the points along a"
            f" leading axis. It raised {type(error).__name__}: {error}"
        ) from error
    is_scalar = getattr(out, "shape", None) == ()
    if not (is_scalar and jnp.issubdtype(out.dtype, jnp.floating)):
        got = jax.tree.map(lambda x: f"{x.dtype} of shape {x.shape}", out)
        raise ValueError(f"objective must return a real scalar, got {got}.")
    # JAX clamps an index that is out of range, so let NumPy look for one.
    ones = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), start)
    try:
        with np.errstate(all="ignore"):
            jax.make_jaxpr(lambda: objective(ones))()
    except Exception as error:  # Any other error means only that it needs JAX arrays.
        if isinstance(error, IndexError) and "out of bounds" in str(error):
            raise ValueError(
                f"objective needs larger points than starts or the domain give it, of"
                f" shape {shapes}: {error}."
            ) from None
    return traced
