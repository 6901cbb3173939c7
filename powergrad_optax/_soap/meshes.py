"""What the rule needs from a mesh: whole matrices, and shardings that stay."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import NamedSharding, PartitionSpec

from powergrad_optax import _trees
from powergrad_optax._soap.leaves import LeafState, over_stack


def refuse_block(path: Any, g: Any) -> None:
    if axes := _trees.varying_axes(g):
        raise ValueError(
            "h_soap needs whole leaves, but under jax.shard_map"
            f" grads{jax.tree_util.keystr(path)} differs from device to device,"
            f" along {sorted(axes, key=str)}. Call the optimizer outside shard_map,"
            " under jax.jit on sharded arrays, with jax.vmap for independent runs."
            " If each device has the gradient of its own batch, take their"
            " jax.lax.pmean first. With matrices=pg.find_matrices(...), a stack's"
            " matrices may be split along the stack, though its biases may not."
        )


def on_any_mesh(
    update: Callable[..., Any],
    gradients: list[Any],
    leaves: list[LeafState],
    *rest: Any,
) -> tuple[list[Any], list[LeafState]]:
    """Calls `update`. The steps and leaves that it gives are sharded as before."""
    types = jax.tree.map(jax.typeof, (gradients, leaves))
    # A state that was made with no current mesh knows none.
    meshes = (x.sharding.mesh for x in jax.tree.leaves(types))
    mesh = max(meshes, key=lambda mesh: len(mesh.axis_names))
    if mesh.explicit_axes:  # They would refuse a product over a sharded axis.
        same = jax.tree.map(lambda x: NamedSharding(mesh, x.sharding.spec), types)
        update = jax.sharding.auto_axes(
            update, axes=mesh.explicit_axes, out_sharding=same
        )
    steps, leaves = update(gradients, leaves, *rest)

    def keep_whole(leaf: LeafState) -> LeafState:
        """XLA would split them, and a compiled step would refuse its own state."""
        stack = [PartitionSpec.UNCONSTRAINED] * leaf.scale.ndim
        whole = NamedSharding(mesh, PartitionSpec(*stack))
        factors, bases = lax.with_sharding_constraint((leaf.factors, leaf.bases), whole)
        return leaf._replace(factors=factors, bases=bases)

    could_split = any(mesh.shape[axis] > 1 for axis in mesh.auto_axes)
    return steps, list(map(keep_whole, leaves)) if could_split else leaves


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def map_locally(f: Callable[..., jax.Array], *stacks: jax.Array) -> jax.Array:
    """`f(factor, basis)` for each member of a stack, on the device that holds it.

    Left to itself, XLA would send every member to every device. It cannot split a
    loop over the members, nor one that goes on until all of them are done.
    """

    def everywhere(a: jax.Array, b: jax.Array) -> jax.Array:
        return over_stack(f, a.ndim - 2)(a, b)

    # `custom_partitioning` fails in a `shard_map` that leaves some axes automatic.
    if jax.sharding.get_abstract_mesh().manual_axes:
        return everywhere(*stacks)

    def on_one_device(a: jax.Array, b: jax.Array) -> jax.Array:
        # XLA calls this as it compiles, when an explicit mesh may be current again.
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            return everywhere(a, b)

    def along_stack(mesh: Any, arguments: Any, result: Any) -> NamedSharding:
        return NamedSharding(mesh, PartitionSpec(*arguments[0].sharding.spec[:-2]))

    def partition(mesh: Any, *shapes: Any) -> Any:
        sharding = along_stack(mesh, *shapes)
        return mesh, on_one_device, sharding, (sharding, sharding)

    split = custom_partitioning(everywhere)
    split.def_partition(
        partition,
        infer_sharding_from_operands=along_stack,  # For XLA's older partitioner.
        sharding_rule="... i j, ... k l -> ... m n",
    )
    batched = jax.custom_batching.custom_vmap(lambda a, b: split(a, b))

    @batched.def_vmap
    def one_more_axis(size: int, is_batched: Any, *xs: jax.Array) -> Any:
        pairs = zip(xs, is_batched, strict=True)
        return batched(*(x if y else lax.broadcast(x, [size]) for x, y in pairs)), True

    return batched(*stacks)


@map_locally.defjvp
def _map_locally_jvp(f: Callable[..., jax.Array], primals: Any, tangents: Any) -> Any:
    """A function with a partitioning of its own has no derivative."""
    return jax.jvp(over_stack(f, primals[0].ndim - 2), primals, tangents)
