"""The dtypes of an optimizer's state, of its arithmetic and of its updates."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from powergrad_optax import _trees


def in_float32(
    tx: optax.GradientTransformation, *, integer_state: bool
) -> optax.GradientTransformationExtraArgs:
    """Gives `tx` a state and gradients in float32 or wider, and `None` for float0.

    An update is as wide as its gradient, or as its parameter if that is wider. Integer
    parameters get a floating state if `integer_state`, and otherwise none and no step.
    """

    def wide_like(p: Any) -> Any:
        """Reads only the type of `p`, which may be a `jax.ShapeDtypeStruct`."""
        if _trees.is_inexact(p):
            return jnp.zeros_like(p, jnp.float32) if _trees.is_narrow(p) else p
        return jnp.zeros_like(p, _trees.float_dtype(p)) if integer_state else None

    def init(params: optax.Params) -> optax.OptState:
        return tx.init(jax.tree.map(wide_like, params))

    def update(
        updates: optax.Updates, state: optax.OptState, params: Any = None, **extra: Any
    ) -> tuple[optax.Updates, optax.OptState]:
        updates = _as_wide_as(params, jax.tree.map(_trees.to_inexact, updates))
        wide = _trees.widen(_trees.without_frozen(updates, updates))
        # Optax's bias correction, for one, fails under strict promotion.
        with jax.numpy_dtype_promotion("standard"):
            wide, new = tx.update(wide, state, params)
        return jax.tree.map(_narrow, updates, wide), jax.tree.map(_keep, state, new)

    return optax.GradientTransformationExtraArgs(init, update)


def _as_wide_as(params: Any, gradients: Any) -> Any:
    """Leaves are matched by path, since Optax lets `params` be another kind of tree."""
    dtypes = {
        _trees.names(keys): jnp.result_type(p)
        for keys, p in jax.tree.leaves_with_path(params)
        if _trees.is_inexact(p)
    }

    def cast(keys: tuple[Any, ...], g: Any) -> Any:
        dtype = dtypes.get(_trees.names(keys))
        if dtype is None or _trees.is_frozen(g) or dtype.itemsize <= g.dtype.itemsize:
            return g
        return g.astype(dtype)

    return jax.tree.map_with_path(cast, gradients)


def _narrow(gradient: Any, update: Any) -> Any:
    if _trees.is_frozen(gradient):
        return gradient
    if update is None:
        return jnp.zeros_like(gradient)
    return update.astype(gradient.dtype)


def _keep(old: Any, new: Any) -> Any:
    """A state keeps its dtypes, as `lax.scan` needs, whatever those of the gradients
    and hyperparameters are. But a stored state in half precision, which an update
    returns in float32, stays in float32."""
    is_widened = _trees.is_narrow(old) and not _trees.is_narrow(new)
    dtype = jnp.float32 if is_widened else jnp.result_type(old)
    return new if jnp.result_type(new) == dtype else jnp.asarray(new).astype(dtype)
