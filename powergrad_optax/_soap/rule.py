"""The rule of `h_soap`, for a list of leaves. docs/method.md has its four steps."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from powergrad_optax import _stacks, _trees
from powergrad_optax._soap import bases

# Flatter directions hold little but float32's rounding, which must get no long step.
_DAMPING = 1e-8

Power = Callable[[jax.Array], jax.Array]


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
    nu = jnp.zeros_like(p, jnp.finfo(mu.dtype).dtype)
    sides = {axis: n for axis, n in enumerate(mu.shape) if 2 <= n <= longest}
    identities = {axis: jnp.eye(n, dtype=mu.dtype) for axis, n in sides.items()}
    # Zeros that are made afresh know no explicit mesh, so `vmap` could not shard them.
    factors = {axis: 0 * identity for axis, identity in identities.items()}
    return Leaf(mu, nu, nu.sum(), factors, identities)


def update(
    gradients: list[Any],
    leaves: list[Leaf],
    count: jax.Array,
    power: Power,
    b1: Any,
    b2: Any,
    frequency: int,
) -> tuple[list[Any], list[Leaf]]:
    """The steps, and what the leaves keep. A gradient of `None` is its own step."""
    # The bases change at the start of a step. At its end, XLA would have to copy them.
    is_due = (count > 1) & ((count - 1) % min(frequency, 2**31 - 1) == 0)
    leaves = _only_if(_start_bases, count == 1, leaves)
    leaves = _only_if(_renew_bases, is_due, leaves)
    live = [i for i, g in enumerate(gradients) if g is not None and g.size]
    step = functools.partial(_step, count=count, power=power, b1=b1, b2=b2)
    results = _stacks.map_for_device(step, [(gradients[i], leaves[i]) for i in live])
    steps = list(gradients)
    for i, (found, fields) in zip(live, results, strict=True):
        steps[i], leaves[i] = found, leaves[i]._replace(**fields)
    return steps, leaves


# Under `jit`, a model's many leaves of one shape are traced once.
@jax.jit
def _step(
    g: jax.Array, leaf: Leaf, count: jax.Array, power: Power, b1: Any, b2: Any
) -> tuple[jax.Array, dict[str, Any]]:
    """The step, and the fields of the leaf that it changes."""
    if g.shape != leaf.mu.shape:
        raise ValueError(
            f"A gradient has the shape {g.shape}, but the state was made for a"
            f" parameter of the shape {leaf.mu.shape}."
        )
    real, g = leaf.nu.dtype, _trees.flush(g)
    b1, b2 = jnp.asarray(b1, real), jnp.asarray(b2, real)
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

    direction, length = _direction(mu, nu, power)
    t = jnp.maximum(count, 1).astype(real)
    length *= jnp.sqrt(1 - b2**t) / (1 - b1**t)
    step = length * bases.rotate_back(direction, leaf.bases)
    return step, {"mu": mu, "nu": nu, "scale": scale, "factors": factors}


def _next_scale(scale: jax.Array, g: jax.Array, decay: jax.Array) -> jax.Array:
    """It falls no faster than the averages do, so they cannot outgrow it."""
    largest = jnp.maximum(jnp.max(abs(g)), jnp.maximum(decay, 0.5) * scale)
    # Its reciprocal must neither overflow nor underflow.
    tiny = float(jnp.finfo(scale.dtype).tiny)
    return lax.stop_gradient(jnp.clip(largest, tiny, 1 / tiny).astype(scale.dtype))


def _direction(
    mu: jax.Array, nu: jax.Array, power: Power
) -> tuple[jax.Array, jax.Array]:
    """mu·w^((H - 1)/2), and the factor that gives it its length at H = 0."""
    largest = jnp.max(nu)
    # Below this, entries that the damping leaves in play would have underflowed.
    is_zero = largest < jnp.finfo(nu.dtype).tiny / _DAMPING
    largest = jnp.where(is_zero, 1, largest)
    flatness = lax.rsqrt(nu / largest + _DAMPING)
    plain = mu * flatness
    tilted = plain * power(flatness)
    wanted, found = jnp.sum(_squares(plain)), jnp.sum(_squares(tilted))
    is_zero |= (wanted == 0) | (found == 0)
    ratio = jnp.where(is_zero, 1, wanted) / jnp.where(is_zero, 1, found)
    return tilted, jnp.where(is_zero, 0, jnp.sqrt(ratio) * lax.rsqrt(largest))


def power_of(H: Any) -> Power:
    """The function x^(-H), which can be passed through `jit`."""
    if isinstance(H, float) and H == -0.5:  # It makes a small update a tenth faster.
        return Partial(jnp.sqrt)
    return Partial(_any_power, H)


def _any_power(H: Any, x: jax.Array) -> jax.Array:
    # Unlike `jnp.power`, these two vectorise on a CPU.
    return jnp.exp(-jnp.asarray(H, x.dtype) * jnp.log(x))


def _squares(x: jax.Array) -> jax.Array:
    return (x * x.conj()).real


def _start_bases(leaves: list[Leaf]) -> list[Leaf]:
    factors, old = [x.factors for x in leaves], [x.bases for x in leaves]
    found = bases.find_all(bases.start, factors, old)
    return [leaf._replace(bases=x) for leaf, x in zip(leaves, found, strict=True)]


def _renew_bases(leaves: list[Leaf]) -> list[Leaf]:
    factors, old = [x.factors for x in leaves], [x.bases for x in leaves]
    found = bases.find_all(bases.iterate, factors, old)
    return list(map(_change_bases, leaves, found))


@jax.jit
def _change_bases(leaf: Leaf, found: dict[int, tuple[jax.Array, jax.Array]]) -> Leaf:
    """The momentum keeps its meaning, and each second moment follows its direction."""
    nu, new = leaf.nu, {axis: basis for axis, (basis, _) in found.items()}
    for axis, (_, order) in found.items():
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
    # A constant shows XLA that it would save nothing by lifting work out of the loop.
    again: Any = False
    _, x = lax.while_loop(lambda c: c[0], lambda c: (again, f(c[1])), (condition, x))
    return x


@_only_if.defjvp
def _only_if_jvp(f: Callable[[Any], Any], primals: Any, tangents: Any) -> Any:
    """`jax.grad` cannot go back through that loop."""
    (condition, x), (_, dx) = primals, tangents
    return jax.jvp(lambda x: lax.cond(condition, f, lambda x: x, x), (x,), (dx,))
