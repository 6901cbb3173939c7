"""Tells from names and shapes which leaves of a model are matrices.

Stored states are laid out by these readings, so they must not change.
"""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from optax.contrib import MuonDimensionNumbers as Axes

from powergrad_optax._matrices import leaves
from powergrad_optax._matrices.leaves import NARROW, Leaf, Reading, Shape

# These are searched in a name's words: "lm_head_1" and "LmHead" are both "lm head".
WEIGHT = r"\b(kernel|weights?|w)\b"
_BIAS = r"\b(bias|biases|offset)\b"
_SCALE = r"\b(scales?|gain|gamma|beta|mean|var)$"
_NORM = r"norm\b|\b(ln|rms)\b"
_EMBEDDING = r"embed|\b(emb|pos|position(s|al)?)\b|\b(wte|wpe|pe|tokens?)$"
_HEAD = r"\b(head|classifier|readout|unembed\w*)$|(?<!pre )\blogits\b"
# Deeper in a model, as in BERT's blocks, "output" names a hidden layer.
_TOP_LEVEL_HEAD = r"(params )?output( layer)?( kernel| weight| w)?"
# The classes of Equinox's layers. The digit counts the axes of the window.
_EQUINOX_LAYER = r"Linear|Conv(?:Transpose)?(\d)d"
# Those classes, and Flax's, as words.
CONVOLUTION = r"conv( d)?( transpose)?( d)?"
ATTENTION = re.compile(r"(.*)\b(query|key|value|out)([/.]kernel)")

GUESS, SCALE = "a guess", "a scale"


class Naming(NamedTuple):
    """What the names around a leaf say. "lm_head/kernel" has the label "lm head"."""

    path: str  # The words of the whole path.
    name: str  # Those of its last part.
    label: str  # The name or, if that is only "kernel" or "weight", the module's.
    module: str  # The words of the module's name and of its class.
    owner: str  # That class.
    bias: Shape | None
    is_layer: bool  # Whether its name or class makes it a layer's kernel.


def read(leaf: Leaf, naming: Naming, shapes: Mapping[str, Shape]) -> Reading:
    """`shapes` has those of all trained leaves."""
    if reason := _reason_for_adam(leaf, naming, shapes):
        return Reading(None, reason)
    axes = (
        equinox_layer(leaf)
        or _attention(leaf, naming, shapes)
        or _by_bias(leaf.shape, naming)
        or _convolution(leaf, naming)
    )
    remark = "" if axes or naming.is_layer else GUESS
    if not axes and (math.prod(leaf.shape[:-2]) == 1 or "lora" in naming.name.split()):
        axes = _outputs_last(leaf.shape, stacked=len(leaf.shape) - 2)
    if axes and min(leaves.side_sizes(axes, leaf.shape)) <= NARROW:
        return Reading(None, f"a side of {NARROW} or less")
    if not axes:
        return Reading(None, doubt="it has more than two axes, and no bias that fits")
    return Reading(axes, remark)


def is_convolution(naming: Naming) -> bool:
    return "conv" in naming.label or naming.owner in ("Conv", "ConvTranspose")


def read_naming(leaf: Leaf, shapes: Mapping[str, Shape]) -> Naming:
    parts = [words for part in re.split("[/.]", leaf.name) if (words := _words(part))]
    module, name = ["", "", *parts][-2:]
    return Naming(
        path=" ".join(parts),
        name=name,
        label=re.sub(WEIGHT, "", name).strip() or module,
        module=f"{module} {_words(leaf.owner)}",
        owner=leaf.owner,
        bias=_sibling(leaf, shapes, "kernel|weight|w", ["bias", "b", "B"]),
        is_layer=bool(re.search(r"\b(kernel|lora)\b", name) or equinox_layer(leaf)),
    )


def _reason_for_adam(leaf: Leaf, naming: Naming, shapes: Mapping[str, Shape]) -> str:
    path, name, label, module, _, bias, is_layer = naming
    if sum(size != 1 for size in leaf.shape) < 2:
        return "a vector" if leaf.shape else "a number"
    # A "b" is a bias only beside its weight, and may else be a LoRA's second factor.
    if re.search(_BIAS, name) or _sibling(leaf, shapes, "b", ["kernel", "w", "W"]):
        return "a bias"
    if re.search(_HEAD, label) or re.fullmatch(_TOP_LEVEL_HEAD, path):
        return "an output head"
    if is_layer:
        return ""
    if re.search(_SCALE, label) or re.search(_NORM, f"{module} {name}"):
        return SCALE
    if re.search(_EMBEDDING, label) or "embed" in module:
        return "an embedding"
    return SCALE if bias == leaf.shape else ""


def equinox_layer(leaf: Leaf) -> Axes | None:
    match = re.fullmatch(_EQUINOX_LAYER, leaf.owner)
    if not match or leaf.path[-1] != "weight":
        return None
    return _outputs_first(leaf.shape, stacked=len(leaf.shape) - 2 - int(match[1] or 0))


def _attention(leaf: Leaf, naming: Naming, shapes: Mapping[str, Shape]) -> Axes | None:
    """Flax's kernels are features × heads × depth, but for `out`, with features last.

    Scanned dense layers may have the same names and rank, so the shapes must agree.
    """
    match = ATTENTION.fullmatch(leaf.name)
    if not match or len(leaf.shape) < 3:
        return None
    a, b, c = range(len(leaf.shape))[-3:]
    axes = Axes((a, b), c) if match[2] == "out" else Axes(a, (b, c))
    if naming.bias:
        return axes if _fits(naming.bias, leaf.shape, axes) else None
    query, out = (shapes.get(match[1] + x + match[3], ()) for x in ("query", "out"))
    share_heads = len(query) >= 3 and query[-2:] == out[-3:-1]
    inputs, outputs = leaves.side_sizes(axes, leaf.shape)
    return axes if share_heads or inputs == outputs else None


def _by_bias(shape: Shape, naming: Naming) -> Axes | None:
    if not naming.bias or len(naming.bias) >= len(shape):
        return None
    # Equinox gives a convolution's bias an axis of 1 for each of the window's.
    outputs = max((i for i, size in enumerate(naming.bias) if size != 1), default=0)
    last = _outputs_last(shape, stacked=len(naming.bias) - 1)
    first = _outputs_first(shape, stacked=outputs)
    several_outputs = leaves.dimension_numbers([0], range(1, len(shape)))
    orders = {"kernel": [last, several_outputs], "weight": [first, last]}
    choices = orders.get(naming.name, [last, first])
    return next((axes for axes in choices if _fits(naming.bias, shape, axes)), None)


def _convolution(leaf: Leaf, naming: Naming) -> Axes | None:
    if not is_convolution(naming):
        return None
    shape = leaf.shape
    # Flax and Haiku put the outputs last, and Equinox and PyTorch first. Under any
    # other name, we take the smaller end for the window.
    conventions = {"kernel": True, "w": True, "weight": False}
    is_last = conventions.get(naming.name, shape[0] <= shape[-1])
    window = shape[:-2] if is_last else shape[2:]
    if len(window) >= 3 and len(set(window)) > 1:
        return None  # It is no cube, and more likely a stack of flat windows.
    return (_outputs_last if is_last else _outputs_first)(shape, stacked=0)


def _outputs_last(shape: Shape, stacked: int) -> Axes:
    return leaves.dimension_numbers(range(stacked, len(shape) - 1), [len(shape) - 1])


def _outputs_first(shape: Shape, stacked: int) -> Axes:
    return leaves.dimension_numbers(range(stacked + 1, len(shape)), [stacked])


def _fits(bias: Shape, shape: Shape, axes: Axes) -> bool:
    """A bias has its kernel's axes but for the inputs', and perhaps more of size 1."""
    inputs, _ = leaves.sides(axes)
    rest = tuple(size for axis, size in enumerate(shape) if axis not in inputs)
    return bias == rest + (1,) * (len(bias) - len(rest))


def _sibling(
    leaf: Leaf, shapes: Mapping[str, Shape], old: str, new: list[str]
) -> Shape | None:
    """The shape of the leaf whose name has a new word for the old, as "b1" for "W1"."""
    in_last_part = rf"(?i)(?<![a-z])({old})(?![a-z])(?=[^/]*$)"
    names = (re.sub(in_last_part, word, leaf.name) for word in new)
    return next((shapes[x] for x in names if x != leaf.name and x in shapes), None)


def _words(name: str) -> str:
    return " ".join(re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)).lower()
