"""Finding our states inside Optax's wrappers, and what follows them in their chain.

Flax NNX, and a checkpoint without a template, give dicts for named tuples, and lists or
numbered dicts for chains. A named tuple is then known by its keys.
"""

import collections
import importlib
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
import optax.contrib

from powergrad_optax import _trees
from powergrad_optax._orbit.steps import Path, by_path, spread

# These wrappers pass on the update of the optimizer inside them, or none.
_WRAPPERS = (
    optax.MaskedState,
    optax.PartitionState,
    optax.ApplyIfFiniteState,
    optax.MultiStepsState,
    optax.InjectHyperparamsState,
    optax.InjectStatefulHyperparamsState,
    optax.ConditionallyMaskState,
    optax.contrib.SplitRealAndImaginaryState,
)


class Found(NamedTuple):
    state: Any
    later: tuple[Any, ...]  # The states of whatever may handle its update afterwards.


def find(state: optax.OptState, kind: Any, params: Any) -> list[Found]:
    """Every state of the named tuple class `kind` within `state`."""
    is_name_taken = _needed(kind) <= set(itertools.chain(*by_path(params)))

    def search(node: Any) -> Iterator[Found]:
        if isinstance(node, kind):
            yield Found(node, ())
        elif not is_name_taken and _is(node, kind):
            yield Found(kind(*map(node.get, kind._fields)), ())
        elif _is_wrapper(node):
            fields = _children(node)
            groups = _children(fields.pop("inner_states", ()))
            for child in (*fields.values(), *groups.values()):
                yield from search(child)
        elif (inner := _inner_state(node)) is not None:
            yield from search(inner)
        else:
            for key, child in _children(node).items():
                for found in search(child):
                    yield found._replace(later=found.later + _after(key, node))

    return list(search(state))


def later_factor(
    found: Found, steps: Any, params: Any, name: str, passive: Any = None
) -> Any:
    """What the update of `name` is multiplied by before it reaches the parameters.

    `steps` is its tree in the state, and links of the class `passive` change nothing.
    """
    factor, start = 1, f"The steps of {name} cannot be retraced:"
    for later in _links(found.later):
        if _is(later, optax.contrib.ReduceLROnPlateauState):
            factor = factor * jax.tree.leaves(_children(later)["scale"])[0]
        elif _is(later, optax.MaskedState):
            theirs = _masked_paths(_children(later)["inner_state"], by_path(params))
            if not theirs or not theirs.isdisjoint(spread(steps, params)):
                raise ValueError(
                    f"{start} a masked transformation follows it, and its state does"
                    " not show that it leaves those parameters alone. Use"
                    f" optax.partition, or put it before {name}."
                )
        elif not (passive and _is(later, passive)):
            raise ValueError(
                f"{start} a transformation or wrapper with the state"
                f" {type(later).__name__} may change them afterwards. Put it before"
                f" {name}, or fold it into the learning rate. If it changes nothing,"
                " pass the optimizer's own state."
            )
    return factor


def _after(key: str, node: Any) -> tuple[Any, ...]:
    """What may act after this child. Only a chain shows an order."""
    children = _children(node)
    if _is_chain(node):
        return tuple(children.values())[list(children).index(key) + 1 :]
    others = (x for k, x in children.items() if k != key and not _trees.is_masked(x))
    return (node,) if not isinstance(node, Mapping) or list(others) else ()


def _links(node: Any) -> Iterator[Any]:
    if _is_chain(node):
        for child in _children(node).values():
            yield from _links(child)
    else:
        yield node


def _masked_paths(node: Any, params: dict[Path, Any]) -> set[Path]:
    """The parameters within a mask, if its inner state has a tree of their shapes."""
    if _is(node, optax.MaskedState) or _is(node, optax.PartitionState):
        return set()  # Such a tree would show only the inner mask.
    arrays = by_path(node)
    if all(
        k in params and np.shape(params[k]) == np.shape(x) for k, x in arrays.items()
    ):
        return set(arrays)
    return set().union(*(_masked_paths(x, params) for x in _children(node).values()))


def _inner_state(node: Any) -> Any:
    """Flax's optimizers hold their state as `opt_state`. So does SAM, which takes back
    the steps of its other optimizer, and so may a wrapper that changes no update."""
    is_record = hasattr(node, "_fields") and hasattr(node, "opt_state")
    return node.opt_state if is_record else _children(node).get("opt_state")


def _is(node: Any, kind: Any) -> bool:
    is_dict = isinstance(node, Mapping) and _needed(kind) <= set(node) <= {
        *kind._fields
    }
    return is_dict or isinstance(node, kind)


def _needed(kind: Any) -> set[str]:
    """NNX leaves out empty fields, and a schedule-free optimizer may have one."""
    return set(kind._fields) - {"base_optimizer_state"}


def _is_wrapper(node: Any) -> bool:
    if not isinstance(node, Mapping):
        return isinstance(node, _WRAPPERS)
    # The keys of `conditionally_mask` are also those of `conditionally_transform`,
    # which may pass on the gradient itself.
    kinds = (x for x in _WRAPPERS if x is not optax.ConditionallyMaskState)
    # NNX leaves out the fields that are empty.
    has_inner = any(str(key).startswith("inner_") for key in node)
    return has_inner and any(set(node) <= set(kind._fields) for kind in kinds)


def _is_chain(node: Any) -> bool:
    return type(node) in (tuple, list, collections.OrderedDict) or _is_numbered(node)


def _is_numbered(node: Any) -> bool:
    keys = [str(key) for key in node] if isinstance(node, Mapping) else []
    return bool(keys) and all(map(str.isdigit, keys))


def _children(node: Any) -> dict[str, Any]:
    if node is None or jax.tree_util.all_leaves([node]):
        return {}
    first = iter([False])
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda _: next(first, True))
    children = {_trees.names(keys)[0]: child for keys, child in pairs}
    if _is_numbered(node):  # As text, "10" would come before "2".
        return {key: children[key] for key in sorted(children, key=int)}
    return children


def __getattr__(name: str) -> Any:
    """Older pickles look for this class here."""
    if name != "RateState":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = "powergrad_optax.experiments._trial.from_loop.rate_state"
    return getattr(importlib.import_module(home), name)
