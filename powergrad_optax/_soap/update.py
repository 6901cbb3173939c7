"""One update of all leaves: the renewal if it is due, and then each leaf's step."""

import functools
from typing import Any

import jax

from powergrad_optax import _stacks
from powergrad_optax._soap import meshes, renewal, rule
from powergrad_optax._soap.leaves import (
    LeafState,
    Sides,
    from_matrices,
    over_stack,
    to_matrices,
)


@functools.partial(jax.jit, static_argnames=("sides", "frequency"))
def update_leaves(
    gradients: list[Any],
    leaves: list[LeafState],
    count: jax.Array,
    hyper: rule.Hyperparameters,
    sides: tuple[Sides, ...],
    frequency: int,
) -> tuple[list[Any], list[LeafState]]:
    """The steps, and what the leaves keep. A gradient of `None` is its own step."""
    f = functools.partial(_update, sides=sides, frequency=frequency)
    return meshes.on_any_mesh(f, gradients, leaves, count, hyper)


def _update(
    gradients: list[Any],
    stored: list[LeafState],
    count: jax.Array,
    hyper: rule.Hyperparameters,
    sides: tuple[Sides, ...],
    frequency: int,
) -> tuple[list[Any], list[LeafState]]:
    # The bases change at the start of a step. At its end, XLA would have to copy them.
    leaves = renewal.if_due(list(map(_unpack, stored, sides)), count, frequency)
    live = [i for i, g in enumerate(gradients) if g is not None and g.size]
    calls = [(to_matrices(gradients[i], sides[i]), leaves[i]) for i in live]
    step = functools.partial(_step, count=count, hyper=hyper)
    steps = list(gradients)
    for i, (found, changed) in zip(
        live, _stacks.map_for_device(step, calls), strict=True
    ):
        steps[i] = from_matrices(found, sides[i], gradients[i].shape)
        leaves[i] = leaves[i]._replace(**changed)
    return steps, list(map(_pack, leaves, sides, stored))


# Under `jit`, a model's many leaves of one shape are traced once.
@jax.jit
def _step(
    g: jax.Array, leaf: LeafState, **shared: Any
) -> tuple[jax.Array, dict[str, Any]]:
    return over_stack(functools.partial(rule.step, **shared), leaf.scale.ndim)(g, leaf)


def _unpack(leaf: LeafState, sides: Sides) -> LeafState:
    mu, nu = (to_matrices(x, sides) for x in (leaf.mu, leaf.nu))
    return leaf._replace(mu=mu, nu=nu)


def _pack(leaf: LeafState, sides: Sides, like: LeafState) -> LeafState:
    mu, nu = (from_matrices(x, sides, like.mu.shape) for x in (leaf.mu, leaf.nu))
    return leaf._replace(mu=mu, nu=nu)
