"""Takes what `init` returns apart: arrays to train, arrays to carry, and the rest.

Flax and Equinox stay optional: a model of theirs exists only once they are imported.
"""

import dataclasses
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np


class Arrays(NamedTuple):
    trained: list[Any]
    carried: list[Any]


class AlteredError(ValueError):
    """The loss has changed a plain attribute of an NNX model, or added to it."""

    def __init__(self, graph: Any) -> None:
        super().__init__(
            "The loss goes on changing a plain attribute of the model, reads it before"
            " it sets it, or adds to the model, as sow does. trial carries only the"
            " arrays that init made from step to step. Make the change in init, keep"
            " what changes in an nnx.Variable, remove what is sown with nnx.pop, or use"
            " trial_loop."
        )
        self.graph = graph  # What the loss has left, or None if it holds new arrays.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """All but the arrays. Leaves are known by their paths in the model's state."""

    graph: Any  # NNX's definition of the model, or None for a plain pytree.
    state: Any  # Its structure.
    leaves: dict[Any, Any]  # The fixed ones, such as a function, and None for arrays.
    places: Arrays  # The paths of the arrays.
    # Of the tree that optimizers see: the model's, with None for what is not trained.
    structure: Any

    @property
    def paths(self) -> list[str]:
        """Of the trained arrays."""
        return list(map(jax.tree_util.keystr, self.places.trained))

    def build(self, arrays: Arrays) -> Any:
        """What the user's functions take."""
        paths = *self.places.trained, *self.places.carried
        given = dict(zip(paths, [*arrays.trained, *arrays.carried], strict=True))
        state = self.state.unflatten((self.leaves | given).values())
        return state if self.graph is None else _nnx().merge(self.graph, state)

    def read(self, built: Any, arrays: Arrays) -> Arrays:
        """The arrays as the loss has left them. In NNX it may rewrite a Param."""
        if self.graph is None:
            now = _by_path(built)
            return arrays._replace(carried=[now[path] for path in self.places.carried])
        graph, state = _nnx().split(built)
        now = _by_path(state)
        if self._is_altered(graph):
            raise AlteredError(graph if now.keys() == self.leaves.keys() else None)
        is_array = {*self.places.trained, *self.places.carried}
        for path, leaf in self.leaves.items():
            if path not in now or (path not in is_array and now[path] is not leaf):
                raise ValueError(
                    f"The loss changes init(key){jax.tree_util.keystr(path)}, which"
                    f" starts as {leaf!r}. Let it start as an array, such as"
                    " jnp.zeros(()), or use trial_loop."
                )
        return Arrays(*([now[path] for path in paths] for paths in self.places))

    def _is_altered(self, graph: Any) -> bool:
        try:
            return graph != self.graph
        except (TypeError, ValueError):  # An attribute has become an array.
            return True


def split(tree: Any) -> tuple[Model, Arrays]:
    _refuse_mutable_state(tree)
    _refuse_floats(tree)
    nnx = _nnx()
    variable, module = (nnx.Variable, nnx.Module) if nnx else ((), ())
    outer = jax.tree.leaves(tree, lambda x: isinstance(x, (variable, module)))
    graph, state = None, tree
    if any(isinstance(x, module) for x in outer):
        _mark_arrays(tree)
        graph, state = nnx.split(tree)  # Unlike a pytree, it knows of tied weights.

    # In NNX only a Param is trained. Other arrays are, if they lie outside a module.
    loose, trained, carried, leaves = {id(x) for x in outer}, {}, {}, _by_path(state)
    nodes = jax.tree.leaves_with_path(state, lambda x: isinstance(x, variable))
    for head, node in nodes:
        is_param = isinstance(node, variable) and isinstance(node, nnx.Param)
        may_train = is_param if isinstance(node, variable) else id(node) in loose
        for tail, leaf in jax.tree.leaves_with_path(node):
            is_number = is_param and isinstance(leaf, float | complex)
            if not is_number and not isinstance(
                leaf, jax.Array | np.ndarray | np.generic
            ):
                continue
            array, leaves[head + tail] = jnp.asarray(leaf), None
            if may_train and jnp.issubdtype(array.dtype, jnp.inexact):
                trained[head + tail] = array.astype(array.dtype)  # No longer weak.
            else:
                carried[head + tail] = array
    if not trained:
        raise ValueError(
            "init returned nothing to train. It needs a floating-point array, such as"
            f" jnp.zeros(3), or an nnx.Param, but returned a {type(tree).__name__}."
        )
    whole = jax.tree.structure(state, lambda x: x is None)
    seen = whole.unflatten(map(trained.get, leaves))
    if nnx:  # As nnx.state(model, nnx.Param), from which users make their masks.
        seen = jax.tree.map(_prune, seen, is_leaf=lambda x: isinstance(x, nnx.State))
    places = Arrays(list(trained), list(carried))
    model = Model(graph, whole, leaves, places, jax.tree.structure(seen))
    return model, Arrays(list(trained.values()), list(carried.values()))


def _mark_arrays(tree: Any) -> None:
    """Flax takes a bare array in a module for data, but not while it is traced."""
    nnx = _nnx()
    for _, node in list(nnx.iter_graph(tree)):
        if isinstance(node, nnx.Pytree):
            for name, value in list(vars(node).items()):
                if isinstance(value, jax.core.Tracer):
                    setattr(node, name, nnx.data(value))


def _nnx() -> Any:
    return sys.modules.get("flax.nnx")


def _by_path(state: Any) -> dict[Any, Any]:
    return dict(jax.tree.leaves_with_path(state, lambda x: x is None))


def _prune(node: Any) -> Any:
    nnx = _nnx()
    if not isinstance(node, nnx.State):
        return node
    flat = nnx.to_flat_state(node)
    return nnx.from_flat_state({path: x for path, x in flat if jax.tree.leaves(x)})


def _refuse_mutable_state(tree: Any) -> None:
    equinox: Any = sys.modules.get("equinox")
    stateful = (equinox.nn.State, equinox.nn.StateIndex) if equinox else ()

    def check(node: Any) -> bool:
        if isinstance(node, stateful):
            raise ValueError(
                "init returned an Equinox model with state, such as BatchNorm's, which"
                " trial cannot carry from step to step. Use trial_loop."
            )
        if isinstance(node, Mapping):
            for name in _collections(node):
                raise ValueError(
                    f"init returned Linen's collection {name!r}, which is not 'params'."
                    " If it need not change, return only variables['params'] and let"
                    " the loss close over the rest. If it is to be trained, give"
                    " 'params' another key. If the model updates it, use trial_loop, or"
                    " make an NNX module with flax.nnx.bridge.ToNNX."
                )
        return False

    jax.tree.leaves(tree, is_leaf=check)


def _collections(node: Mapping[Any, Any]) -> list[str]:
    """Linen keeps each as a dict beside the dict of its parameters."""
    has_params = isinstance(node.get("params"), Mapping)
    return [
        name
        for name, part in node.items()
        if name == "batch_stats"
        or (has_params and name != "params" and isinstance(part, Mapping) and part)
    ]


def _refuse_floats(tree: Any) -> None:
    """In a module a Python float is a setting. Elsewhere `jax.grad` would train it."""
    nnx, equinox = _nnx(), sys.modules.get("equinox")
    modules = (nnx.Pytree, nnx.Variable, nnx.State) if nnx else ()
    modules += (equinox.Module,) if equinox else ()
    for path, leaf in jax.tree.leaves_with_path(tree, lambda x: isinstance(x, modules)):
        if type(leaf) in (float, complex):
            raise ValueError(
                f"init(key){jax.tree_util.keystr(path)} is a Python float. To train it,"
                " wrap it in jnp.array. If it is a setting, let the loss close over it."
            )
