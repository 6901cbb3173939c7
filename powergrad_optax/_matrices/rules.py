"""The user's word on which leaves are matrices."""

import functools
import re
from collections.abc import Mapping
from typing import Any

from optax.contrib import MuonDimensionNumbers

from powergrad_optax import _checks, _trees
from powergrad_optax._matrices import leaves
from powergrad_optax._matrices.leaves import Axes, Leaf, Reading

YOURS = "your rule"


def apply_rules(rules: Any, found: list[Leaf]) -> list[Reading | None]:
    """The reading of each trained leaf by its first matching rule, if it has one."""
    rules = {} if rules is None else rules
    if not isinstance(rules, Mapping):
        raise TypeError(
            f"rules must be a dict from regular expressions to axes, got {rules!r}."
        )
    first = _first_matches(tuple(rules), tuple(leaf.name for leaf in found))
    return [
        Reading(fitted(rules[first[leaf.name]], leaf), YOURS)
        if leaf.is_trained and leaf.name in first
        else None
        for leaf in found
    ]


# Every update reads the rules, and `re` keeps only a few hundred compiled patterns.
@functools.lru_cache(maxsize=16)
def _first_matches(rules: tuple[Any, ...], names: tuple[str, ...]) -> dict[str, Any]:
    first = {}
    for rule in rules:
        try:
            pattern = re.compile(rule)
        except (re.error, TypeError) as error:
            raise ValueError(
                f"The rule {rule!r} is no regular expression: {error}."
            ) from None
        matches = list(filter(pattern.search, names))
        # `optax.tree.map_params` calls `init` on an empty tree.
        if names and not matches:
            raise ValueError(
                f"The rule {rule!r} matches no path. Paths look like {names[-1]!r}."
            )
        for name in matches:
            first.setdefault(name, rule)
    return first


def fitted(axes: Any, leaf: Leaf) -> Axes:
    """The user's axes, checked against the leaf, hashable, and counted from 0."""
    if axes is None or _trees.is_masked(axes):
        return None
    if not isinstance(axes, MuonDimensionNumbers):
        raise TypeError(
            f"The axes for {leaf.name!r} must be None or an"
            f" optax.contrib.MuonDimensionNumbers, got a {type(axes).__name__}."
        )
    _checks.static("matrices", axes)
    rank, (inputs, outputs) = len(leaf.shape), leaves.sides(axes)
    valid = {a % rank for a in inputs + outputs if type(a) is int and -rank <= a < rank}
    if not inputs or not outputs or len(valid) < len(inputs + outputs):
        raise ValueError(
            f"{axes} does not fit {leaf.name!r}, of shape {leaf.shape}: each side needs"
            " axes of its own that the leaf has."
        )
    return leaves.dimension_numbers(
        [a % rank for a in inputs], [a % rank for a in outputs]
    )
