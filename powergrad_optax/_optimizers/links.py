"""The links that the optimizers' chains share."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax

from powergrad_optax import _checks, _trees


def descend(learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    if not callable(learning_rate):
        learning_rate = _checks.finite("learning_rate", learning_rate)
    return optax.scale_by_learning_rate(learning_rate)


def decay_weights(
    weight_decay: chex.Numeric, mask: Any = None
) -> optax.GradientTransformation:
    """Unlike Optax's, it needs no parameters at 0, and its mask keeps no state and
    allows gradients of `None`."""
    weight_decay = _checks.non_negative("weight_decay", weight_decay)
    if isinstance(weight_decay, float) and weight_decay == 0:
        return optax.identity()

    def decay(g: Any, p: Any, is_chosen: Any) -> Any:
        return g + weight_decay * p if g is not None and is_chosen else g

    def update(updates: optax.Updates, params: Any) -> optax.Updates:
        if params is None:
            raise ValueError(
                "weight_decay needs the parameters: call update(grads, state, params)."
            )
        chosen = _read_mask(mask, params)
        return jax.tree.map(decay, updates, params, chosen, is_leaf=_trees.is_frozen)

    return optax.stateless(update)


def _read_mask(mask: Any, params: optax.Params) -> Any:
    """Whether each leaf is chosen."""
    # A mask that is shaped like an Equinox model is callable too.
    if callable(mask) and all(map(callable, jax.tree.leaves(mask))):
        mask = mask(params)
    try:
        return jax.tree.broadcast(True if mask is None else mask, params)
    except ValueError as error:
        raise ValueError(
            "mask must be a tree of booleans like the parameters, or a function that"
            f" returns one. {error}"
        ) from None


def chain(*transforms: optax.GradientTransformation) -> optax.GradientTransformation:
    return _trees.stable_dtypes(optax.chain(*transforms))


def chain_in_float32(
    *transforms: optax.GradientTransformation,
) -> optax.GradientTransformation:
    """`chain`, with state and arithmetic in float32 or wider. Integers get no state."""
    inner = chain(*transforms)

    def init(params: optax.Params) -> optax.OptState:
        return inner.init(jax.tree.map(_wide_like, params))

    def update(
        updates: optax.Updates, state: optax.OptState, params: Any = None, **extra: Any
    ) -> tuple[optax.Updates, optax.OptState]:
        updates = jax.tree.map(_trees.to_inexact, updates)
        wide = jax.tree.map(_widen, updates)
        wide, state = inner.update(wide, state, params)
        return jax.tree.map(_narrow, updates, wide), state

    return optax.GradientTransformationExtraArgs(init, update)


def _wide_like(p: Any) -> Any:
    """Reads only the type of `p`, which may be a `jax.ShapeDtypeStruct`."""
    if not _trees.is_inexact(p):
        return None
    return jnp.zeros_like(p, jnp.float32) if jnp.result_type(p).itemsize < 4 else p


def _widen(gradient: Any) -> Any:
    return None if _trees.is_frozen(gradient) else _trees.widen(gradient)


def _narrow(gradient: Any, update: Any) -> Any:
    if _trees.is_frozen(gradient):
        return gradient
    return jnp.zeros_like(gradient) if update is None else update.astype(gradient.dtype)
