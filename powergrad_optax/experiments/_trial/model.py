"""Takes what `init` returns apart: arrays to train, arrays to carry, and the rest.

Flax and Equinox stay optional: a model of theirs exists only once they are imported.
"""

import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_WAY_ROUND = (
    " trial cannot carry it from step to step, and will not train it. Use trial_loop"
    " with your own loop, or an NNX module, whose state is carried."
)


class Model(NamedTuple):
    """It holds no array of the model: `trained` and `carried` are lists of them."""

    # (trained, carried) -> what the user's functions take.
    build: Callable[[list[Any], list[Any]], Any]
    # The carried arrays of a built model, as the loss has left them.
    read_carried: Callable[[Any], list[Any]]
    # Of the tree that optimizers see: the model's, with None for what is not trained.
    structure: Any
    paths: list[str]  # Of the trained arrays.
    loose_floats: list[str]  # The paths of Python floats outside any module.
    collections: list[str]  # Linen's, that are trained beside "params".


def split(tree: Any) -> tuple[Model, list[Any], list[Any]]:
    """The model, its trained arrays and its carried ones."""
    _refuse_mutable_state(tree)
    nnx: Any = sys.modules.get("flax.nnx")
    variable, module = (nnx.Variable, nnx.Module) if nnx else ((), ())
    outer = jax.tree.leaves(tree, lambda x: isinstance(x, (variable, module)))
    graph, state = None, tree
    if any(isinstance(x, module) for x in outer):
        graph, state = nnx.split(tree)  # Unlike a pytree, it knows of tied weights.

    # In NNX only a Param is trained. Other arrays are, if they lie outside a module.
    loose = {id(x) for x in outer}
    nodes = jax.tree.leaves(state, lambda x: isinstance(x, variable))
    may_train = [
        isinstance(x, nnx.Param) if isinstance(x, variable) else id(x) in loose
        for x in nodes
    ]
    allowed = [
        ok for x, ok in zip(nodes, may_train, strict=True) for _ in jax.tree.leaves(x)
    ]
    found, structure = jax.tree.flatten_with_path(state)
    trained, carried, fixed = {}, {}, {}
    for i, (_, leaf) in enumerate(found):
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic):
            fixed[i] = leaf
        elif allowed[i] and jnp.issubdtype(leaf.dtype, jnp.inexact):
            trained[i] = jnp.asarray(leaf, jnp.result_type(leaf))
        else:
            carried[i] = jnp.asarray(leaf)
    if not trained:
        raise ValueError(
            "init returned nothing to train. It needs a floating-point array, such as"
            f" jnp.zeros(3), or an nnx.Param, but returned a {type(tree).__name__}."
        )
    # In a module a float is a setting. In a dict it was probably meant to be trained.
    floats = [
        jax.tree_util.keystr(path)
        for path, leaf in found
        if type(leaf) is float
        and not any(isinstance(key, jax.tree_util.GetAttrKey) for key in path)
    ]
    order, count = [*trained, *carried], len(found)
    paths = [found[i][0] for i in carried]

    def build(trained: list[Any], carried: list[Any]) -> Any:
        leaves = fixed | dict(zip(order, [*trained, *carried], strict=True))
        state = structure.unflatten(leaves[i] for i in range(count))
        return state if graph is None else nnx.merge(graph, state)

    def read_carried(model: Any) -> list[Any]:
        state = model if graph is None else nnx.split(model)[1]
        now = dict(jax.tree.leaves_with_path(state))
        return [now[path] for path in paths]

    seen = structure.unflatten(trained.get(i) for i in range(count))
    if nnx:  # As nnx.state(model, nnx.Param), from which users make their masks.
        seen = jax.tree.map(
            lambda x: _prune(nnx, x), seen, is_leaf=lambda x: isinstance(x, nnx.State)
        )
    names = [jax.tree_util.keystr(found[i][0]) for i in trained]
    model = Model(
        build, read_carried, jax.tree.structure(seen), names, floats, _collections(seen)
    )
    return model, list(trained.values()), list(carried.values())


def _prune(nnx: Any, node: Any) -> Any:
    if not isinstance(node, nnx.State):
        return node
    flat = nnx.to_flat_state(node)
    return nnx.from_flat_state({path: x for path, x in flat if jax.tree.leaves(x)})


def _collections(trained: Any) -> list[str]:
    def is_variables(node: Any) -> bool:
        return isinstance(node, Mapping) and isinstance(node.get("params"), Mapping)

    return [
        name
        for node in filter(is_variables, jax.tree.leaves(trained, is_variables))
        for name, part in node.items()
        if name != "params" and isinstance(part, Mapping) and jax.tree.leaves(part)
    ]


def _refuse_mutable_state(tree: Any) -> None:
    equinox: Any = sys.modules.get("equinox")
    stateful = (equinox.nn.State, equinox.nn.StateIndex) if equinox else ()

    def check(node: Any) -> bool:
        if isinstance(node, stateful):
            raise ValueError(
                "init returned an Equinox model with state, such as BatchNorm's."
                + _WAY_ROUND
            )
        if isinstance(node, Mapping):
            linen = ["cache", "spectral_stats"] if "params" in node else []
            for name in {"batch_stats", *linen}.intersection(node):
                raise ValueError(
                    f"init returned Linen's mutable {name!r}.{_WAY_ROUND}"
                    " flax.nnx.bridge.ToNNX turns a Linen model into an NNX module."
                    " If the state need not change, return only variables['params']"
                    " and let the loss close over the rest."
                )
        return False

    jax.tree.leaves(tree, is_leaf=check)
