"""SOAP: Adam in the eigenbases of Shampoo's two factors, GGᵀ and GᵀG.

It follows Algorithms 3 and 4 of Vyas et al. (arXiv 2409.11321), with their defaults.
Every leaf of rank 2 or more is rotated, embeddings and output layers too.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

# A longer side is left unrotated, as the authors leave a vocabulary's.
LONGEST = 1000


class Moments(NamedTuple):
    first: jax.Array
    second: jax.Array  # In the eigenbases.
    factors: dict[int, jax.Array]  # By the axis that they rotate.
    bases: dict[int, jax.Array]


def soap(
    learning_rate: Any,
    b1: Any = 0.95,
    b2: Any = 0.95,
    weight_decay: Any = 0.0,
    period: int = 10,
    eps: Any = 1e-8,
) -> optax.GradientTransformation:
    """The eigenbases are refreshed once in `period` steps."""

    def init(params: Any) -> Any:
        return jnp.zeros([], int), [_zeros(x) for x in jax.tree.leaves(params)]

    def update(grads: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        count, moments = state
        leaves, structure = jax.tree.flatten(grads)
        pairs = zip(leaves, moments, strict=True)
        steps, moments = zip(*(step(g, x, count) for g, x in pairs), strict=True)
        moments = jax.lax.switch(
            jnp.select([count == 0, count % period == 0], [0, 1], 2),
            [lambda xs, f=f: [f(x) for x in xs] for f in (_decompose, _refresh, _keep)],
            moments,
        )
        return structure.unflatten(steps), (count + 1, moments)

    def step(leaf: jax.Array, old: Moments, count: Any) -> tuple[jax.Array, Moments]:
        # The first gradient only sets the bases, since it would be diagonal in them.
        g, t = leaf.reshape(old.first.shape), jnp.maximum(count, 1)
        first = b1 * old.first + (1 - b1) * g * (count > 0)
        second = b2 * old.second + (1 - b2) * _rotate(g, old.bases) ** 2 * (count > 0)
        root = jnp.sqrt(second / (1 - b2**t)) + eps
        rotated = _rotate(first / (1 - b1**t), old.bases) / root
        direction = _rotate(rotated, {axis: Q.T for axis, Q in old.bases.items()})
        factors = {
            axis: b2 * factor + (1 - b2) * (g.T @ g if axis else g @ g.T)
            for axis, factor in old.factors.items()
        }
        return direction.reshape(leaf.shape), Moments(first, second, factors, old.bases)

    return optax.chain(
        optax.GradientTransformation(init, update),
        optax.add_decayed_weights(weight_decay, mask=is_matrix),
        optax.scale_by_learning_rate(learning_rate),
    )


def is_matrix(params: Any) -> Any:
    return jax.tree.map(lambda x: x.ndim > 1, params)


def _zeros(leaf: jax.Array) -> Moments:
    shape = leaf.shape
    if leaf.ndim > 2:  # The squarest matrix joins attention's heads to their depth.
        cuts = range(1, leaf.ndim)
        shape = min(
            ((math.prod(shape[:i]), math.prod(shape[i:])) for i in cuts), key=sum
        )
    sides = {i: n for i, n in enumerate(shape) if leaf.ndim > 1 and n <= LONGEST}
    factors = {axis: jnp.zeros((n, n)) for axis, n in sides.items()}
    bases = {axis: jnp.eye(n) for axis, n in sides.items()}
    return Moments(jnp.zeros(shape), jnp.zeros(shape), factors, bases)


def _rotate(x: jax.Array, bases: dict[int, jax.Array]) -> jax.Array:
    for axis, Q in bases.items():
        x = x @ Q if axis else Q.T @ x
    return x


def _decompose(old: Moments) -> Moments:
    bases = {axis: jnp.linalg.eigh(x)[1][:, ::-1] for axis, x in old.factors.items()}
    return old._replace(bases=bases)


def _refresh(old: Moments) -> Moments:
    """One step of the power iteration, with the largest eigenvalues first."""
    second, bases = old.second, {}
    for axis, Q in old.bases.items():
        product = old.factors[axis] @ Q
        order = jnp.argsort(-jnp.sum(Q * product, axis=0))
        second = jnp.take(second, order, axis)
        bases[axis] = jnp.linalg.qr(product[:, order])[0]
    return old._replace(second=second, bases=bases)


def _keep(old: Moments) -> Moments:
    return old
