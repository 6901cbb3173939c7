"""Checks of hyperparameters. Of a tracer, only the shape and dtype can be checked."""

import math
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

Scalar = float | jax.Array


def finite(name: str, value: Any) -> Scalar:
    return _scalar(name, value, -math.inf, math.inf, "a finite real number")


def non_negative(name: str, value: Any) -> Scalar:
    return _scalar(name, value, 0, math.inf, "a finite real number >= 0")


def decay(name: str, value: Any) -> Scalar:
    return _scalar(name, value, 0, 1, "a real number in [0, 1)")


def within_one(name: str, value: Any) -> Scalar:
    return _scalar(name, value, -1, math.nextafter(1, 2), "a real number in [-1, 1]")


def static(name: str, value: Any) -> None:
    """Refuses the array that `optax.inject_hyperparams` makes of an argument."""
    if any(isinstance(x, jax.Array) for x in jax.tree.leaves(value)):
        raise TypeError(
            f"{name} must be a Python value, but it holds a JAX array. Under"
            f' optax.inject_hyperparams, pass static_args="{name}".'
        )


def _scalar(name: str, value: Any, low: float, high: float, allowed: str) -> Scalar:
    """Returns a JAX array as it is, and any other number as a Python float."""
    dtype = getattr(value, "dtype", type(value))
    is_number = isinstance(value, int | float | np.generic | np.ndarray | jax.Array)
    if not is_number or not (
        jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)
    ):
        raise TypeError(f"{name} must be {allowed}, got {value!r}.")
    if np.ndim(value) != 0:
        raise ValueError(
            f"{name} must be a scalar, {allowed}, got {value!r} of shape"
            f" {np.shape(value)}. Use jax.vmap to try several values."
        )
    if isinstance(value, jax.core.Tracer):
        return value
    number = float(jax.device_get(value))
    if not (math.isfinite(number) and low <= number < high):
        message = f"{name} must be {allowed}, got {value}."
        if number == high and dtype in (jnp.float16, jnp.bfloat16):
            message += (
                f" If optax.inject_hyperparams rounded it to {dtype}, pass"
                " hyperparam_dtype=jnp.float32."
            )
        raise ValueError(message)
    # A NumPy scalar would promote half-precision arrays; a Python float does not.
    return value if isinstance(value, jax.Array) else number
