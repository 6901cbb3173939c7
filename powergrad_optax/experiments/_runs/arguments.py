"""Reads the arguments that sweeps and trials share, or says what is wrong with them."""

import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def whole(name: str, value: Any, least: int, most: int = 2**63 - 1) -> int:
    value = plain(value)
    if not is_real(value) or not float(value).is_integer() or value < least:
        error = ValueError if is_real(value) else TypeError
        raise error(f"{name} must be a whole number >= {least}, got {value!r}.")
    if value > most:
        raise ValueError(f"{name} must be at most {most:,}, got {value!r}.")
    return int(value)


def read_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def read_optimizers(optimizers: Any) -> dict[str, Any]:
    if not isinstance(optimizers, Mapping) or not optimizers:
        raise (ValueError if isinstance(optimizers, Mapping) else TypeError)(
            "optimizers must map at least one name to a factory, such as"
            f" {{'adam': optax.adam}}, got {type(optimizers).__name__}."
        )
    for name, factory in optimizers.items():
        if not isinstance(name, str):
            raise TypeError(f"The names in optimizers must be strings, got {name!r}.")
        if not callable(factory):
            kind = "an optimizer" if hasattr(factory, "update") else repr(factory)
            raise TypeError(
                f"optimizers[{name!r}] must be a factory that makes an optimizer,"
                f" got {kind}. Pass optax.adam, not optax.adam(0.1)."
            )
    return dict(optimizers)


def is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def plain(value: Any) -> Any:
    is_array = hasattr(value, "__array__") and not isinstance(value, type)
    if not is_array:
        return value
    array = np.asarray(value)
    if array.dtype.kind == "f":  # A float32 0.1 should be found under the label 0.1.
        array = array.astype(str).astype(float)
    return array.tolist()


def read_arrays(name: str, tree: Any) -> Any:
    """A pytree of arrays in the dtypes that JAX gives them. Numbers stay numbers."""

    def read(path: Any, leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) or type(leaf) in (bool, int, float, complex):
            return leaf
        refuse_mask(f"{name}{jax.tree_util.keystr(path)}", leaf)
        array = np.asarray(leaf) if hasattr(leaf, "__array__") else np.array(None)
        if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
            raise not_an_array(name, path, leaf)
        with np.errstate(over="ignore"):
            cast = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
        if (
            cast is not array
            and (
                (cast != array)
                if array.dtype.kind in "iu"
                else np.isinf(cast) > np.isinf(array)
            ).any()
        ):
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} has values too large for"
                f" {cast.dtype}. Rescale them, or switch on jax_enable_x64."
            )
        return cast

    return jax.tree.map_with_path(read, tree)


def refuse_mask(name: str, value: Any) -> None:
    """As JAX does. `np.asarray` would drop the mask and keep what it hides."""
    if isinstance(value, np.ma.MaskedArray):
        raise ValueError(
            f"{name} is a masked array, which JAX does not support. Use its filled() or"
            " compressed(), or pass the mask as an array of its own."
        )


def not_an_array(name: str, path: Any, leaf: Any) -> TypeError:
    what = f"dtype {leaf.dtype}" if hasattr(leaf, "dtype") else repr(leaf)
    return TypeError(
        f"{name} must hold only arrays of numbers, but"
        f" {name}{jax.tree_util.keystr(path)} is {what}."
        " Let the function close over it instead."
    )
