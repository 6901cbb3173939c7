"""Tells from names and shapes which leaves of a model are matrices."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from optax.contrib import MuonDimensionNumbers

from powergrad_optax._spectral.leaves import (
    Leaf,
    Path,
    Shape,
    dimension_numbers,
    side_sizes,
    sides,
)

# These are searched in a name's words: "lm_head_1" and "LmHead" are both "lm head".
_WEIGHT = r"\b(kernel|weights?|w)\b"
_BIAS = r"\b(bias|biases|offset)\b"
_SCALE = r"\b(scales?|gain|gamma|beta)$"
_NORM = r"norm\b|\bln\b"
_EMBEDDING = r"embed|\bemb\b|\b(wte|wpe|tokens?|pos|positions?)$"
_HEAD = r"\b(head|classifier|readout|unembed\w*)$|\blogits\b"
# Deeper in a model, as in BERT's blocks, "output" names a hidden layer.
_TOP_LEVEL_HEAD = r"(params )?output( layer)?( kernel| weight| w)?"
# The classes of Equinox's layers. The digit counts the axes of the window.
_EQUINOX_LAYER = r"Linear|Conv(?:Transpose)?(\d)d"
# So few singular values hold little to even out, and such layers are the first or last.
_NARROW = 3


class Reading(NamedTuple):
    axes: MuonDimensionNumbers | None  # None for a leaf of Adam's.
    remark: str = ""


def read(leaf: Leaf, shapes: Mapping[Path, Shape]) -> Reading | None:
    """Returns `None` if it cannot tell. `shapes` has those of all trained leaves."""
    if sum(size != 1 for size in leaf.shape) < 2:
        return Reading(None, "a vector" if leaf.shape else "a number")
    names = [words for part in re.split("[/.]", leaf.name) if (words := _words(part))]
    module, name = ["", "", *names][-2:]
    # A leaf that is only called "kernel" or "weight" goes by its module's name.
    label = re.sub(_WEIGHT, "", name).strip() or module
    holder = f"{module} {_words(leaf.owner)}"
    bias = _sibling(leaf, shapes, ("kernel", "weight", "w"), ("bias", "b"))
    bias = None if bias == leaf.shape else bias  # Then it is a norm's.
    equinox = re.fullmatch(_EQUINOX_LAYER, leaf.owner) if name == "weight" else None
    is_layer = bias or equinox or re.search(r"\b(kernel|lora)\b", name)

    if re.search(_BIAS, name) or _sibling(
        leaf, shapes, ("b",), ("kernel", "weight", "w")
    ):
        return Reading(None, "a bias")
    if not is_layer and (
        re.search(_SCALE, label) or re.search(_NORM, f"{holder} {name}")
    ):
        return Reading(None, "a scale")
    if re.search(_HEAD, label) or re.fullmatch(_TOP_LEVEL_HEAD, " ".join(names)):
        return Reading(None, "an output head")
    if not is_layer and (re.search(_EMBEDDING, label) or "embed" in holder):
        return Reading(None, "an embedding")

    rank = len(leaf.shape)
    if equinox:
        axes = _outputs_first(rank, stacked=rank - 2 - int(equinox[1] or 0))
    else:
        axes = _attention(leaf, shapes, bias) or _by_bias(leaf.shape, bias, name)
    if not axes and "conv" in f"{label} {leaf.owner.lower()}":
        # Flax puts the outputs last. Elsewhere, the window is at the smaller end.
        is_last = name == "kernel" or leaf.shape[0] <= leaf.shape[-1]
        axes = _outputs_last(rank, 0) if is_last else _outputs_first(rank, 0)
    if not axes and (math.prod(leaf.shape[:-2]) == 1 or "lora" in name):
        axes = _outputs_last(rank, stacked=rank - 2)
    if not axes:
        return None
    if min(side_sizes(axes, leaf.shape)) <= _NARROW:
        return Reading(None, f"a side of {_NARROW} or less")
    return Reading(axes, "" if is_layer or "conv" in label else "a guess")


def _attention(
    leaf: Leaf, shapes: Mapping[Path, Shape], bias: Shape | None
) -> MuonDimensionNumbers | None:
    """Flax's kernels are features × heads × depth, but for `out`, with features last.

    Scanned dense layers may have the same names and rank, so the shapes must agree.
    """
    if len(leaf.shape) < 3 or not re.search(
        r"\b(query|key|value|out)/kernel$", leaf.name
    ):
        return None
    a, b, c = range(len(leaf.shape))[-3:]
    is_out = leaf.path[-2:-1] == ("out",)
    axes = (
        MuonDimensionNumbers((a, b), c) if is_out else MuonDimensionNumbers(a, (b, c))
    )
    if bias:
        return axes if bias == _without_inputs(leaf.shape, axes) else None
    query, out = (
        shapes.get((*leaf.path[:-2], x, "kernel"), ()) for x in ("query", "out")
    )
    share_heads = len(query) >= 3 and query[-2:] == out[-3:-1]
    inputs, outputs = side_sizes(axes, leaf.shape)
    return axes if share_heads or inputs == outputs else None


def _by_bias(
    shape: Shape, bias: Shape | None, name: str
) -> MuonDimensionNumbers | None:
    """A bias has the axes of the stack and of the outputs, and the rest are inputs."""
    rank = len(shape)
    if bias and len(bias) < rank:
        last = _outputs_last(rank, stacked=len(bias) - 1)
        is_last = bias == _without_inputs(shape, last)
        # Equinox gives a convolution's bias an axis of 1 for each of the window's.
        while bias[1:] and bias[-1] == 1:
            bias = bias[:-1]
        is_first = name != "kernel" and bias == shape[: len(bias)]
        if is_first and (name == "weight" or not is_last):
            return _outputs_first(rank, stacked=len(bias) - 1)
        if is_last:
            return last
    return None


def _outputs_last(rank: int, stacked: int) -> MuonDimensionNumbers:
    return dimension_numbers(range(stacked, rank - 1), [rank - 1])


def _outputs_first(rank: int, stacked: int) -> MuonDimensionNumbers:
    return dimension_numbers(range(stacked + 1, rank), [stacked])


def _without_inputs(shape: Shape, axes: MuonDimensionNumbers) -> Shape:
    inputs, _ = sides(axes)
    return tuple(size for axis, size in enumerate(shape) if axis not in inputs)


def _sibling(
    leaf: Leaf, shapes: Mapping[Path, Shape], old: tuple[str, ...], new: tuple[str, ...]
) -> Shape | None:
    """The shape of the leaf whose name has a new word for an old, as "b1" for "W1"."""
    pattern = rf"(?i)(?<![a-z])({'|'.join(old)})(?![a-z])"
    for word in (*new, *map(str.upper, new)) if leaf.path else ():
        path = *leaf.path[:-1], re.sub(pattern, word, leaf.path[-1])
        if path != leaf.path and path in shapes:
            return shapes[path]
    return None


def _words(name: str) -> str:
    return " ".join(re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)).lower()
