"""The rule of `h_soap`, for a list of leaves. docs/method.md writes it out."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from powergrad_optax._soap import bases

# Flatter directions hold little but float32's rounding, which must get no long step.
_DAMPING = 1e-8


class Leaf(NamedTuple):
    """What is kept for one array of parameters.

    A gradient is divided by `scale` before it is averaged, since its square could
    overflow or underflow. The scale is the largest recent entry.
    """

    mu: jax.Array  # In the bases, as `nu` is.
    nu: jax.Array
    scale: jax.Array
    factors: bases.ByAxis
    bases: bases.ByAxis


def first_leaf(p: Any, longest: int) -> Leaf:
    mu = jnp.zeros_like(p, jnp.result_type(p))
    real = jnp.finfo(mu.dtype).dtype
    sides = {axis: n for axis, n in enumerate(mu.shape) if 2 <= n <= longest}
    return Leaf(
        mu,
        jnp.zeros_like(p, real),
        jnp.zeros([], real),
        {axis: jnp.zeros((n, n), mu.dtype) for axis, n in sides.items()},
        {axis: jnp.eye(n, dtype=mu.dtype) for axis, n in sides.items()},
    )


def update(
    gradients: list[Any],
    leaves: list[Leaf],
    count: jax.Array,
    H: Any,
    b1: Any,
    b2: Any,
    frequency: int,
) -> list[tuple[Any, Leaf]]:
    """Each leaf's step and what it keeps. A gradient of `None` is its own step."""
    # The bases change before a step and not after the last, so XLA need not copy them.
    is_due = (count > 1) & ((count - 1) % frequency == 0)
    leaves = _only_if(_start_bases, count == 1, leaves)
    leaves = _only_if(_renew_bases, is_due, leaves)
    return [
        (g, leaf) if g is None or g.size == 0 else _step(g, leaf, count, H, b1, b2)
        for g, leaf in zip(gradients, leaves, strict=True)
    ]


# Under `jit`, a model's many leaves of one shape are traced once.
@jax.jit
def _step(
    g: jax.Array, leaf: Leaf, count: jax.Array, H: Any, b1: Any, b2: Any
) -> tuple[jax.Array, Leaf]:
    real = leaf.nu.dtype
    H, b1, b2 = (jnp.asarray(x, real) for x in (H, b1, b2))
    scale = _next_scale(leaf.scale, g, jnp.maximum(b1, jnp.sqrt(b2)))
    g, shrink = (g * (1 / scale)).astype(leaf.mu.dtype), leaf.scale / scale

    # The first gradient enters only the factors, since it is diagonal in their bases.
    new1, new2 = (jnp.where(count > 0, 1 - b, 0) for b in (b1, b2))
    rotated = bases.rotate(g, leaf.bases)
    mu = b1 * shrink * leaf.mu + new1 * rotated
    nu = b2 * shrink**2 * leaf.nu + new2 * _squares(rotated)
    factors = {
        axis: b2 * shrink**2 * factor + (1 - b2) * bases.factor_of(g, axis)
        for axis, factor in leaf.factors.items()
    }

    direction, length = _power(mu, nu, H)
    t = jnp.maximum(count, 1).astype(real)
    length *= jnp.sqrt(1 - b2**t) / (1 - b1**t)
    step = length * bases.rotate_back(direction, leaf.bases)
    return step, Leaf(mu, nu, scale, factors, leaf.bases)


def _next_scale(scale: jax.Array, g: jax.Array, decay: jax.Array) -> jax.Array:
    """It falls no faster than the averages do, so they cannot outgrow it."""
    largest = jnp.maximum(jnp.max(abs(g)), jnp.maximum(decay, 0.5) * scale)
    # Its reciprocal must neither overflow nor underflow.
    tiny = float(jnp.finfo(scale.dtype).tiny)
    return lax.stop_gradient(jnp.clip(largest, tiny, 1 / tiny).astype(scale.dtype))


def _power(mu: jax.Array, nu: jax.Array, H: jax.Array) -> tuple[jax.Array, jax.Array]:
    """mu·w^((H - 1)/2), and the factor that gives it its length at H = 0."""
    largest = jnp.max(nu)
    # Below this, entries that the damping leaves in play would have underflowed.
    is_zero = largest < jnp.finfo(nu.dtype).tiny / _DAMPING
    largest = jnp.where(is_zero, 1, largest)
    w = nu / largest + _DAMPING
    # Unlike `jnp.power`, these two vectorise on a CPU.
    direction = mu * jnp.exp((H - 1) / 2 * jnp.log(w))
    wanted, found = jnp.sum(_squares(mu) / w), jnp.sum(_squares(direction))
    is_zero |= found == 0
    ratio = jnp.where(is_zero, 1, wanted) / jnp.where(is_zero, 1, found)
    return direction, jnp.where(is_zero, 0, jnp.sqrt(ratio) * lax.rsqrt(largest))


def _squares(x: jax.Array) -> jax.Array:
    return (x * x.conj()).real


def _start_bases(leaves: list[Leaf]) -> list[Leaf]:
    factors, old = [x.factors for x in leaves], [x.bases for x in leaves]
    found = bases.map_in_stacks(bases.start, factors, old)
    return [leaf._replace(bases=x) for leaf, x in zip(leaves, found, strict=True)]


def _renew_bases(leaves: list[Leaf]) -> list[Leaf]:
    factors, old = [x.factors for x in leaves], [x.bases for x in leaves]
    found = bases.map_in_stacks(bases.iterate, factors, old)
    return list(map(_change_bases, leaves, found))


@jax.jit
def _change_bases(leaf: Leaf, found: dict[int, tuple[jax.Array, jax.Array]]) -> Leaf:
    """The momentum keeps its meaning, and each second moment follows its direction."""
    if not found:
        return leaf
    nu, new = leaf.nu, {}
    for axis, (new[axis], order) in found.items():
        # `jnp.take` would have XLA keep `nu` transposed, and copy it at every step.
        index = lax.broadcast_in_dim(order, nu.shape, [axis])
        nu = jnp.take_along_axis(nu, index, axis, mode="clip")
    mu = bases.rotate(bases.rotate_back(leaf.mu, leaf.bases), new)
    return leaf._replace(mu=mu, nu=nu, bases=new)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _only_if(f: Callable[[Any], Any], condition: jax.Array, x: Any) -> Any:
    """`f(x)` or `x`, by a loop of one round or none.

    A `cond` would copy `x`, and would always run `f` if `vmap` batches the condition.
    """
    return lax.while_loop(lambda c: c[0], lambda c: (False, f(c[1])), (condition, x))[1]


@_only_if.defjvp
def _only_if_jvp(f: Callable[[Any], Any], primals: Any, tangents: Any) -> Any:
    """`jax.grad` cannot go back through that loop."""
    (condition, x), (_, dx) = primals, tangents
    return jax.jvp(lambda x: lax.cond(condition, f, lambda x: x, x), (x,), (dx,))
