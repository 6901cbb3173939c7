"""Where a model's shapes show that a reading by names is likely to be wrong.

Stored states are laid out by those readings. So a doubt refuses a leaf, and never gives
it other axes.
"""

import collections
import re
from collections.abc import Mapping
from typing import NamedTuple

from powergrad_optax._matrices import leaves, names
from powergrad_optax._matrices.leaves import Leaf, Reading, Shape

# An image has at most so many channels.
_CHANNELS = 4


class _Matrix(NamedTuple):
    name: str
    shape: Shape
    naming: names.Naming
    # These three hold numbers of axes, and not their lengths.
    stack: Shape
    inputs: Shape
    outputs: Shape

    @property
    def window(self) -> Shape:
        """Its lengths, if only the name says that this is a convolution."""
        if self.naming.bias or not names.is_convolution(self.naming):
            return ()
        return self.shape[2:] if self.outputs == (0,) else self.shape[:-2]

    @property
    def channels(self) -> Shape:
        """Those that a convolution takes, and those that it gives."""
        return self.shape[1::-1] if self.outputs == (0,) else self.shape[-2:]


class _Shapes(NamedTuple):
    """Those of a whole model."""

    shapes: Mapping[str, Shape]
    matrices: list[_Matrix]
    convolutions: list[_Matrix]
    # Each maps the length of a first axis to a leaf that has it.
    depths: dict[int, str]  # Of the leaves that we read as stacks.
    unread: dict[int, str]  # Of those that we cannot read, which may be stacks.
    lengths: collections.Counter[int]  # Of all axes. "fc1" and "fc2" may count as one.
    has_layers: bool


def read(found: list[Leaf]) -> list[Reading]:
    """The reading of each leaf by its name, with the doubt that refuses it, if any."""
    shapes = leaves.trained_shapes(found)
    trained = {leaf.name: leaf for leaf in found if leaf.is_trained}
    naming = {name: names.read_naming(leaf, shapes) for name, leaf in trained.items()}
    readings = {x: names.read(leaf, naming[x], shapes) for x, leaf in trained.items()}
    matrices, depths = [], {}
    for name, (axes, remark, _) in readings.items():
        shape = shapes[name]
        if axes:
            inputs, outputs = leaves.sides(axes)
            stack = tuple(a for a in range(len(shape)) if a not in inputs + outputs)
            matrices.append(_Matrix(name, shape, naming[name], stack, inputs, outputs))
        is_stack = axes and matrices[-1].stack and remark != names.GUESS
        if (is_stack or remark == names.SCALE) and shape[0] > 1:
            depths.setdefault(shape[0], name)
    kinds = {(re.sub(r"\d+", "", name), shape) for name, shape in shapes.items()}
    model = _Shapes(
        shapes,
        matrices,
        [x for x in matrices if names.is_convolution(x.naming)],
        depths,
        {shapes[name][0]: name for name, reading in readings.items() if reading.doubt},
        collections.Counter(size for _, shape in kinds for size in shape),
        any(x.is_layer for x in naming.values()),
    )
    for x in matrices:
        checks = [_depthwise]
        if not names.equinox_layer(trained[x.name]):  # Its class tells its axes.
            checks += _bias, _bare, _scanned, _attention, _factors, _window
        doubt = next(filter(None, (check(x, model) for check in checks)), "")
        readings[x.name] = readings[x.name]._replace(doubt=doubt)
    return [readings[x.name] if x.is_trained else Reading(None) for x in found]


def _depthwise(x: _Matrix, model: _Shapes) -> str:
    """A depthwise kernel seems to take one channel. So may a CNN's first kernel, but
    its later ones take more. A kernel of rank 2 whose bias fits it is a dense layer."""
    has_bias = x.naming.bias == tuple(x.shape[axis] for axis in x.outputs)
    is_flat = len(x.shape) == 2 and not (x.naming.is_layer or has_bias)
    is_single = is_flat or (len(x.shape) == 3 and x.channels[0] == 1)
    shapes = [y.shape for y in model.convolutions]
    is_repeated = len(shapes) > 1 and set(shapes) == {x.shape}
    if is_single and is_repeated and names.is_convolution(x.naming):
        return "it may be a depthwise convolution"
    return ""


def _bias(x: _Matrix, model: _Shapes) -> str:
    bias, shape = x.naming.bias, x.shape
    if not bias or len(shape) == 2:
        return ""
    rest = [size for axis, size in enumerate(shape) if axis not in x.inputs]
    if [n for n in bias if n != 1] != [n for n in rest if n != 1]:
        return f"its bias, of shape {bias}, does not fit it"
    # A bias has the axes of its kernel's stack, and then those of its outputs.
    ends = [len(shape) - len(bias) + n for n in range(len(bias))]
    ways = sum(bias == shape[:n] + shape[end:] for n, end in enumerate(ends))
    # Only Flax's general dense layer has outputs on several axes.
    may_be_general = x.naming.name == "kernel" and not names.ATTENTION.fullmatch(x.name)
    if ways > 1 and 1 not in bias and may_be_general:
        return f"its bias, of shape {bias}, fits it in several ways"
    return ""


def _bare(x: _Matrix, model: _Shapes) -> str:
    """A leaf that nothing shows to be a layer."""
    if x.naming.is_layer or x.naming.bias or x.window:
        return ""
    if (other := (model.unread | model.depths).get(x.shape[0])) and x.shape[0] > 1:
        return f"it may be a stack of vectors, since {other} has the same first length"
    # A layer shares its widths with its neighbours. But in a table of 197 positions,
    # say, the 197 is found in no other leaf.
    is_alone = any(model.lengths[size] == 1 for size in x.shape if size > 1)
    if is_alone and model.has_layers and not re.search(names.WEIGHT, x.naming.name):
        return "it may be a table, since no other leaf shares one of its lengths"
    return ""


def _scanned(x: _Matrix, model: _Shapes) -> str:
    if x.stack or x.shape[0] not in model.depths:
        return ""
    block = "".join(part + "/" for part in x.name.split("/")[:-2])
    shapes = (shape for name, shape in model.shapes.items() if name.startswith(block))
    if all(len(shape) > 1 and shape[0] == x.shape[0] for shape in shapes):
        return (
            "it may be a stack, since the leaves beside it have the same first length"
        )
    return ""


def _attention(x: _Matrix, model: _Shapes) -> str:
    if match := names.ATTENTION.fullmatch(x.name):
        query, out = (
            model.shapes.get(match[1] + name + match[3], ())
            for name in ("query", "out")
        )
        if len(query) == len(out) and query[:-3] != out[:-3]:
            return "the kernels of its attention are not stacked along their first axes"
    return ""


def _factors(x: _Matrix, model: _Shapes) -> str:
    """The two factors of a LoRA have the same stack."""
    if "lora" in x.naming.name.split() and x.stack:
        module = x.name.rpartition("/")[0]
        for other in model.matrices:
            is_partner = other.name.rpartition("/")[0] == module
            is_partner = is_partner and "lora" in other.naming.name.split()
            if is_partner and other.shape[:-2] != x.shape[:-2]:
                return "the other factor of its LoRA is not stacked as it is"
    return ""


def _window(x: _Matrix, model: _Shapes) -> str:
    """A convolution with no bias, whose first axis may be no part of its window."""
    if not x.window:
        return ""
    convolutions = model.convolutions
    is_oblong = len(set(x.window)) > 1 and 1 not in x.window
    if is_oblong or any(2 < len(y.shape) < len(x.shape) for y in convolutions):
        # Scanned layers give back the channels that they take.
        like = (y.channels for y in convolutions if y.window == x.window)
        takes, gives = map(set, zip(*like, strict=True))
        if takes == gives and len(x.window) > 1:
            return "it may be a stack of convolutions"
    # An unshared convolution has a matrix for each position, whose inputs are a whole
    # patch. So they are neither an image's channels nor another layer's.
    takes = x.channels[0]
    is_known = takes <= _CHANNELS or any(
        takes in shape and shape != x.shape for shape in model.shapes.values()
    )
    is_stem = any(y.channels[0] == x.channels[1] for y in convolutions if y is not x)
    is_named = "conv" not in x.naming.label or re.fullmatch(
        names.CONVOLUTION, x.naming.label
    )
    if not (is_known or is_stem or is_named) and max(x.window) > leaves.NARROW:
        return "it may hold a matrix for each position"
    return ""
