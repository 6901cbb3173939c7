"""One step of `h_soap`, for one array. docs/method.md has the rule."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from powergrad_optax import _trees
from powergrad_optax._soap import bases
from powergrad_optax._soap.algebra import squares
from powergrad_optax._soap.leaves import LeafState

# Flatter directions hold little but float32's rounding, which must get no long step.
_DAMPING = 1e-8


class Hyperparameters(NamedTuple):
    H: Any
    power: Callable[[jax.Array], jax.Array]  # `power_of(H)`.
    b1: Any
    b2: Any
    nesterov: Any


def step(
    g: jax.Array, leaf: LeafState, count: jax.Array, hyper: Hyperparameters
) -> tuple[jax.Array, dict[str, Any]]:
    """The step, and the fields of the leaf that it changes."""
    real, g = leaf.nu.dtype, _trees.flush(g)
    b1, b2 = jnp.asarray(hyper.b1, real), jnp.asarray(hyper.b2, real)
    largest = jnp.max(abs(g))
    scale = _next_scale(leaf.scale, largest, jnp.maximum(b1, jnp.sqrt(b2)))
    g, shrink = (g * (1 / scale)).astype(leaf.mu.dtype), leaf.scale / scale

    # The first gradient enters only the factors, since it is diagonal in their bases.
    new1, new2 = (jnp.where(count > 0, 1 - b, 0) for b in (b1, b2))
    rotated = bases.rotate(g, leaf.bases)
    mu = b1 * shrink * leaf.mu + new1 * rotated
    nu = b2 * shrink**2 * leaf.nu + new2 * squares(rotated)
    factors = {
        axis: b2 * shrink**2 * factor + (1 - b2) * bases.factor_of(g, axis)
        for axis, factor in leaf.factors.items()
    }

    t = jnp.maximum(count, 1).astype(real)
    m, v = mu * (1 / (1 - b1**t)), nu * (1 / (1 - b2**t))
    n = jnp.where(hyper.nesterov, b1 * m + new1 * rotated, m)
    found = bases.rotate_back(_step_in_bases(m, v, n, hyper), leaf.bases)

    # What no gradient has touched stays put, though a basis may mix it with the rest.
    stays = largest == 0
    for axis, factor in factors.items():
        stays |= lax.broadcast_in_dim(jnp.diagonal(factor) == 0, g.shape, [axis])
    changed = {"mu": mu, "nu": nu, "scale": scale, "factors": factors}
    return jnp.where(stays, 0, found), changed


def _step_in_bases(
    m: jax.Array, v: jax.Array, n: jax.Array, hyper: Hyperparameters
) -> jax.Array:
    # 1. The bound: |m|/√w is at most 1, whatever the decays are.
    w = jnp.maximum(v, squares(m))
    top = jnp.max(w)
    # Below this, entries that the damping leaves in play would have underflowed.
    is_zero = top < jnp.finfo(w.dtype).tiny / _DAMPING
    top = jnp.where(is_zero, 1, top)
    flatness = lax.rsqrt(w * (1 / top) + _DAMPING)
    inverse_root = flatness * jnp.where(is_zero, 0, lax.rsqrt(top))

    # 2. SOAP's step.
    p = n * inverse_root

    # 3. The power, at the length of SOAP's step.
    tilt = hyper.power(flatness)  # In proportion to w^H.
    gain = jnp.sqrt(tilt * _ratio_of_squares(p, tilt))

    # 4. A direction whose gradient keeps its sign has m² near w, and keeps its step.
    floor = jnp.where(hyper.H < 0, squares(m * inverse_root) ** 2, 0)
    return jnp.maximum(gain, floor) * p


def _ratio_of_squares(p: jax.Array, weights: jax.Array) -> jax.Array:
    """Σp² ÷ Σ(weights·p²). It is 1 for a zero p, where its root has no derivative."""
    # With the weights first, XLA needs no array for the squares.
    above, below = jnp.sum(squares(p)), jnp.sum((weights * p * p.conj()).real)
    is_zero = (above == 0) | (below == 0)
    return jnp.where(is_zero, 1, above) / jnp.where(is_zero, 1, below)


def _next_scale(scale: jax.Array, largest: jax.Array, decay: jax.Array) -> jax.Array:
    """It falls no faster than the averages do, so they cannot outgrow it."""
    largest = jnp.maximum(largest, jnp.maximum(decay, 0.5) * scale)
    # Its reciprocal must neither overflow nor underflow.
    tiny = float(jnp.finfo(scale.dtype).tiny)
    return lax.stop_gradient(jnp.clip(largest, tiny, 1 / tiny).astype(scale.dtype))


def power_of(H: Any) -> Callable[[jax.Array], jax.Array]:
    """The function x^(-2H), which can be passed through `jit`."""
    if isinstance(H, float) and H == -0.5:  # The default needs no exp or log.
        return Partial(jnp.positive)
    return Partial(_any_power, H)


def _any_power(H: Any, x: jax.Array) -> jax.Array:
    # Unlike `jnp.power`, these two vectorise on a CPU.
    return jnp.exp(-2 * jnp.asarray(H, x.dtype) * jnp.log(x))
