"""What the rule needs from a mesh: whole leaves, and shardings that stay."""

import functools
from typing import Any

import jax
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from powergrad_optax import _trees
from powergrad_optax._soap import rule


def refuse_blocks(gradients: Any) -> None:
    for path, g in jax.tree.leaves_with_path(gradients):
        if axes := _trees.varying_axes(g):
            raise ValueError(
                "h_soap needs whole leaves, but under jax.shard_map"
                f" grads{jax.tree_util.keystr(path)} differs from device to device,"
                f" along {sorted(axes, key=str)}. Call the optimizer outside shard_map,"
                " under jax.jit on sharded arrays, with jax.vmap for independent runs."
                " If each device has the gradient of its own batch, take their"
                " jax.lax.pmean first."
            )


@functools.partial(jax.jit, static_argnames="frequency")
def update(
    gradients: list[Any], leaves: list[rule.Leaf], *settings: Any, frequency: int
) -> tuple[list[Any], list[rule.Leaf]]:
    """`rule.update`, on any mesh or none."""
    types = jax.tree.map(jax.typeof, (gradients, leaves))
    # A state that was made with no current mesh knows none.
    meshes = (x.sharding.mesh for x in jax.tree.leaves(types))
    mesh = max(meshes, key=lambda mesh: len(mesh.axis_names))
    f: Any = functools.partial(rule.update, frequency=frequency)
    if mesh.explicit_axes:  # They would refuse a product over a sharded axis.
        same = jax.tree.map(lambda x: NamedSharding(mesh, x.sharding.spec), types)
        f = jax.sharding.auto_axes(f, axes=mesh.explicit_axes, out_sharding=same)
    steps, leaves = f(gradients, leaves, *settings)

    def keep_whole(leaf: rule.Leaf) -> rule.Leaf:
        """XLA would split them, and a compiled step would refuse its own state."""
        whole = NamedSharding(mesh, PartitionSpec())
        factors, bases = lax.with_sharding_constraint((leaf.factors, leaf.bases), whole)
        return leaf._replace(factors=factors, bases=bases)

    return steps, list(map(keep_whole, leaves)) if mesh.auto_axes else leaves
