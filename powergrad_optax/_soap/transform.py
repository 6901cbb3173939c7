"""The rule of `h_soap` as an Optax transformation, on any tree and any mesh."""

import functools
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

from powergrad_optax import _checks, _trees
from powergrad_optax._soap import rule


class ScaleBySoapState(NamedTuple):
    """After the count, each field is a tree with that field of every `rule.Leaf`.

    Only `mu` and `nu` have the parameters' shapes. So only they are in Flax's boxes,
    which say how an array of that shape is sharded.
    """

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
        leaves = [rule.first_leaf(p, longest) for p in jax.tree.leaves(params)]
        if not leaves:
            # `optax.tree.map_params` passes an empty tree, and takes each copy of it
            # for a field that has the parameters' shapes.
            return ScaleBySoapState(count, params, params, *jnp.zeros(3))
        return _to_state(count, leaves, _structures(params))

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, ScaleBySoapState]:
        updates = _trees.without_stateless(updates, state.mu)
        if not jax.tree.leaves(state.mu):
            return updates, state
        _refuse_blocks(updates)
        structures = _structures(state.mu)
        fields = (
            s.flatten_up_to(x) for s, x in zip(structures, state[1:], strict=True)
        )
        # One `None` may stand for a whole subtree.
        nones = jax.tree.map(lambda _: None, state.mu)
        gradients = structures[0].flatten_up_to(
            _trees.where_frozen(updates, nones, updates)
        )
        exponent = _checks.within_one("H", H(state.count)) if callable(H) else H
        leaves = list(map(rule.Leaf, *fields))
        results = _update_on_any_mesh(
            gradients, leaves, state.count, exponent, b1, b2, frequency=frequency
        )
        steps = structures[0].unflatten(step for step, _ in results)
        count, leaves = optax.safe_increment(state.count), [x for _, x in results]
        return _trees.without_frozen(updates, steps), _to_state(
            count, leaves, structures
        )

    return optax.GradientTransformation(init, update)


def _structures(params: Any) -> list[Any]:
    """Those of the state's fields, down to the parameters."""
    return [jax.tree.structure(params)] * 2 + [
        jax.tree.structure(_trees.unbox(params))
    ] * 3


def _to_state(
    count: jax.Array, leaves: list[rule.Leaf], structures: list[Any]
) -> ScaleBySoapState:
    fields = (s.unflatten(x[i] for x in leaves) for i, s in enumerate(structures))
    return ScaleBySoapState(count, *fields)


@functools.partial(jax.jit, static_argnames="frequency")
def _update_on_any_mesh(
    gradients: list[Any], leaves: list[rule.Leaf], *numbers: Any, frequency: int
) -> list[tuple[Any, rule.Leaf]]:
    update: Any = functools.partial(rule.update, frequency=frequency)
    pairs = list(zip(gradients, leaves, strict=True))
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(pairs))
    mesh = max(meshes, key=lambda mesh: len(mesh.axis_names))
    if mesh.explicit_axes:  # They would refuse a product over a sharded axis.
        kept = jax.tree.map(
            lambda x: NamedSharding(mesh, jax.typeof(x).sharding.spec), pairs
        )
        update = jax.sharding.auto_axes(
            update, axes=mesh.explicit_axes, out_sharding=kept
        )
    results = update(gradients, leaves, *numbers)
    if mesh.auto_axes:
        # XLA would split the factors, and a compiled step then refuse its own state.
        whole = functools.partial(
            lax.with_sharding_constraint, shardings=NamedSharding(mesh, P())
        )
        results = [
            (step, x._replace(factors=whole(x.factors), bases=whole(x.bases)))
            for step, x in results
        ]
    return results


def _refuse_blocks(gradients: Any) -> None:
    for path, g in jax.tree.leaves_with_path(gradients):
        if axes := _trees.varying_axes(g):
            leaf = f"grads{jax.tree_util.keystr(path)}"
            raise ValueError(
                f"h_soap needs whole leaves, but under jax.shard_map {leaf} differs"
                f" from device to device, along {sorted(axes, key=str)}."
                " Call the optimizer outside shard_map, under jax.jit on sharded"
                " arrays, with jax.vmap for independent runs. If each device has the"
                " gradient of its own batch, take their jax.lax.pmean first."
            )
