"""The rule of `h_soap` as an Optax transformation, on any tree."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from powergrad_optax import _checks, _trees
from powergrad_optax._soap import meshes, rule


class ScaleBySoapState(NamedTuple):
    """After the count, each field is a tree with that field of every `rule.Leaf`."""

    count: jax.Array  # pyright: ignore[reportIncompatibleMethodOverride]
    mu: Any
    nu: Any
    scale: Any
    factors: Any
    bases: Any


def scale_by_soap(
    H: optax.ScalarOrSchedule,
    b1: chex.Numeric,
    b2: chex.Numeric,
    frequency: int,
    longest: int,
) -> optax.GradientTransformation:
    """Takes gradients in float32 or wider, and `None` where there is none."""
    H = H if callable(H) else _checks.within_one("H", H)
    b1, b2 = _checks.decay("b1", b1), _checks.decay("b2", b2)

    def init(params: optax.Params) -> ScaleBySoapState:
        count = jnp.zeros([], jnp.int32)
        if not jax.tree.leaves(params):
            # `optax.tree.map_params` passes an empty tree, and takes each copy of it
            # for a field that has the parameters' shapes.
            return ScaleBySoapState(count, params, params, *jnp.zeros(3))
        leaves = [rule.first_leaf(p, longest) for p in jax.tree.leaves(params)]
        return ScaleBySoapState(count, *_to_fields(leaves, params))

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, ScaleBySoapState]:
        updates = _trees.without_stateless(updates, state.mu)
        if not jax.tree.leaves(state.mu):
            return updates, state
        meshes.refuse_blocks(updates)
        structure = jax.tree.structure(state.mu)
        # One `None` may stand for a whole subtree.
        nones = structure.unflatten([None] * structure.num_leaves)
        flat = structure.flatten_up_to(_trees.where_frozen(updates, nones, updates))
        exponent = _checks.within_one("H", H(state.count)) if callable(H) else H
        settings = state.count, rule.power_of(exponent), b1, b2
        flat, new = meshes.update(flat, _leaves(state), *settings, frequency=frequency)
        updates = _trees.without_frozen(updates, structure.unflatten(flat))
        count = optax.safe_increment(state.count)
        return updates, ScaleBySoapState(count, *_to_fields(new, state.mu))

    return optax.GradientTransformation(init, update)


def _structures(params: Any) -> list[Any]:
    """Flax's boxes say how a parameter is sharded, which fits only `mu` and `nu`."""
    boxed, bare = map(jax.tree.structure, (params, _trees.unbox(params)))
    return [boxed, boxed, bare, bare, bare]


def _to_fields(leaves: list[rule.Leaf], params: Any) -> list[Any]:
    pairs = zip(_structures(params), zip(*leaves, strict=True), strict=True)
    return [structure.unflatten(values) for structure, values in pairs]


def _leaves(state: ScaleBySoapState) -> list[rule.Leaf]:
    pairs = zip(_structures(state.mu), state[1:], strict=True)
    return list(map(rule.Leaf, *(structure.flatten_up_to(x) for structure, x in pairs)))
