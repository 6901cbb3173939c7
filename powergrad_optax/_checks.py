"""Checks of hyperparameters. Of a tracer, only the shape and dtype can be checked."""

import math
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from powergrad_optax import _trees

Scalar = float | jax.Array


def finite(name: str, value: Any) -> Scalar:
    """A number, or an array of them."""
    allowed = "a finite real number, or an array of them"
    if not getattr(value, "shape", ()):
        return _scalar(name, value, -math.inf, math.inf, allowed)
    _require_real(name, value, allowed)
    if not (
        isinstance(value, jax.core.Tracer) or np.isfinite(jax.device_get(value)).all()
    ):
        raise ValueError(f"{name} must be {allowed}, got {value}.")
    return value


def non_negative(name: str, value: Any) -> Scalar:
    return _scalar(name, value, 0, math.inf, "a finite real number >= 0")


def decay(name: str, value: Any) -> Scalar:
    return _scalar(name, unrounded(name, value), 0, 1, "a real number in [0, 1)")


def unrounded(name: str, value: Any) -> Any:
    """In bfloat16 a decay of 0.999 is 1, and in float16 an `eps` of 1e-8 is 0."""
    if _trees.is_narrow(value):
        raise ValueError(
            f"{name} must be in float32 or wider, since {value.dtype} rounds it too"
            " much. Under optax.inject_hyperparams, pass hyperparam_dtype=jnp.float32."
        )
    return value


def within_one(name: str, value: Any) -> Scalar:
    return _scalar(name, value, -1, math.nextafter(1, 2), "a real number in [-1, 1]")


def flag(name: str, value: Any) -> Any:
    if getattr(value, "dtype", type(value)) != np.dtype(bool) or np.ndim(value):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return value


def whole(name: str, value: Any, default: int, low: int, high: float = math.inf) -> int:
    """A whole number that sets what is compiled, or `default` for None."""
    static(name, value)
    value = default if value is None else value
    allowed = f"from {low} to {high}" if high < math.inf else f">= {low}"
    message = f"{name} must be a whole number {allowed}, got {value!r}."
    if not np.issubdtype(type(value), np.integer):
        raise TypeError(message)
    if not low <= value <= high:
        raise ValueError(message)
    return int(value)


def static(name: str, value: Any) -> None:
    """Refuses the array that `optax.inject_hyperparams` makes of an argument."""
    if any(isinstance(x, jax.Array) for x in jax.tree.leaves(value)):
        raise TypeError(
            f"{name} must be a Python value, but it holds a JAX array. Under"
            f' optax.inject_hyperparams, pass static_args="{name}".'
        )


def state_dtype(name: str, given: Any, *others: Any) -> np.dtype | None:
    """None, a floating dtype, or one of `others`."""
    if given is None:
        return None
    static(name, given)
    allowed = " or ".join(["a floating dtype", *(x.__name__ for x in others)])
    message = f"{name} must be {allowed}, got {given!r}."
    try:
        dtype = jax.dtypes.canonicalize_dtype(given)
    except TypeError:
        raise TypeError(message) from None
    if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, *others)):
        raise ValueError(message)
    return dtype


def can_hold(name: str, dtype: np.dtype | None, params: Any) -> None:
    is_real = dtype is not None and dtype.kind != "c"
    if is_real and any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
        raise ValueError(
            f"{name}={dtype} cannot hold the momentum of complex parameters. Leave it"
            " at None."
        )


def _require_real(name: str, value: Any, allowed: str) -> None:
    dtype = getattr(value, "dtype", type(value))
    is_number = isinstance(value, int | float | np.generic | np.ndarray | jax.Array)
    if not is_number or not (
        jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)
    ):
        raise TypeError(f"{name} must be {allowed}, got {value!r}.")


def _scalar(name: str, value: Any, low: float, high: float, allowed: str) -> Scalar:
    """Returns a JAX array as it is, and any other number as a Python float."""
    _require_real(name, value, allowed)
    if np.ndim(value) != 0:
        raise ValueError(
            f"{name} must be a scalar, {allowed}, got {value!r} of shape"
            f" {np.shape(value)}. Use jax.vmap to try several values."
        )
    if isinstance(value, jax.core.Tracer):
        return value
    number = float(jax.device_get(value))
    if not (math.isfinite(number) and low <= number < high):
        raise ValueError(f"{name} must be {allowed}, got {value}.")
    # A NumPy scalar would promote half-precision arrays; a Python float does not.
    return value if isinstance(value, jax.Array) else number
