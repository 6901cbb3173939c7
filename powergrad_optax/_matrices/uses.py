"""What each step of a forward pass shows about the leaves that it uses.

In place of each array, `walk.py` carries a `Value`: whether it depends on the model's
inputs, and where the axes of any leaves lie in it. A product then shows which axes it
sums over. Sets of leaves are bits of an int, since a late value may have thousands.

An ensemble of 5 kernels of 8 × 16 under `vmap`, all given the same input, shows as one
product with 5 × 16 outputs. To tell that the 5 is a stack, we follow the outputs too.
It is one if it leaves the `vmap` as the first axis, or the next layer keeps it apart.
"""

import dataclasses
import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from jax.extend.core import JaxprEqn

from powergrad_optax._matrices import layouts
from powergrad_optax._matrices.layouts import Layout, axes_in, shape_of
from powergrad_optax._matrices.leaves import Shape

# The first operand is the array, and the others are its indices.
_LOOKUPS = {"gather", "dynamic_slice"}
_SCALINGS = {"mul", "div", "dot_general"}


class View(NamedTuple):
    """Where a leaf's axes lie in an array. The array holds the leaf's "weights", some
    that were "picked" from it as in `w[ids]`, or the "outputs" of `x @ w`."""

    leaf: int
    layout: Layout
    kind: Literal["weights", "picked", "outputs"] = "weights"


class Value(NamedTuple):
    is_data: bool = False  # Whether it depends on the inputs.
    views: frozenset[View] = frozenset()
    sources: int = 0  # The leaves that it is computed from.
    lost: int = 0  # Those whose axes we could not follow.
    latest: int = 0  # The kernels of the last layers that it has gone through.


class Use(NamedTuple):
    inputs: frozenset[int]
    outputs: frozenset[int]
    kind: Literal["product", "picked", "convolution", "depthwise"]
    meets_data: bool


@dataclasses.dataclass
class Notes:
    """What the walk has seen. The ints are sets of leaves."""

    shapes: Sequence[Shape]
    uses: dict[int, list[Use]]
    members: dict[int, set[int]]  # Output axes that turned out to be those of a `vmap`.
    used: int = 0  # They are combined with the data somewhere.
    in_result: int = 0
    looked_up: int = 0
    hidden: int = 0  # Another layer follows theirs, so they are no output heads.
    lost: int = 0


def first_value(leaf: int, shape: Shape) -> Value:
    may_be_matrix = all(shape) and sum(size > 1 for size in shape) >= 2
    views = [View(leaf, layouts.whole(shape))] if may_be_matrix else []
    return Value(views=frozenset(views), sources=1 << leaf)


def apply(notes: Notes, eqn: JaxprEqn, values: list[Value], is_mapped: bool) -> Value:
    """The result of a primitive that holds no jaxpr. It is within a `vmap`, or not."""
    name = eqn.primitive.name
    if name == "random_bits":  # Noise on the weights leaves them weights.
        return Value()
    if name in layouts.PRODUCTS and not _is_scaling(eqn):
        return _product(notes, eqn, values, is_mapped)
    if name in layouts.KNOWN:
        return _rearrange(notes, eqn, values)
    result = _unknown(notes, values)
    if name in ("fft", "sort"):  # They spoil weights, but leave an ensemble's axis.
        outputs = (x for x in values[0].views if x.kind == "outputs")
        return result._replace(views=frozenset(outputs))
    return result


def _rearrange(notes: Notes, eqn: JaxprEqn, values: list[Value]) -> Value:
    """Any primitive that we know and that multiplies no matrices."""
    name, joined = eqn.primitive.name, join(values)
    is_lookup = name in _LOOKUPS and any(index.is_data for index in values[1:])
    is_reordering = name == "gather" and not is_lookup
    views, lost = set(), joined.lost
    for i, value in enumerate(values):
        for view in value.views:
            if is_reordering and i == 0:
                layout = layouts.reorder(eqn, view.layout)
            else:
                layout = layouts.move(eqn, i, view.layout)
            if view.kind == "weights" and (is_lookup or is_reordering):
                view = view._replace(kind="picked")
            if view.kind == "picked" and is_lookup and not value.is_data:
                notes.looked_up |= 1 << view.leaf
            if layout is None:
                lost |= _matrices_in(notes, [view])
            elif view.kind == "outputs" or _stays_weights(eqn, values, layout):
                views.add(view._replace(layout=layout))
    return joined._replace(views=frozenset(views), lost=lost)


def _stays_weights(eqn: JaxprEqn, values: list[Value], layout: Layout) -> bool:
    """Data may pick or scale weights, and an input may be their mask or their noise.
    But a norm's scale that multiplies a layer's outputs becomes part of the data."""
    name = eqn.primitive.name
    if name in _LOOKUPS or not any(value.is_data for value in values):
        return True
    if name in layouts.NONLINEAR:
        return False

    def absorbs(i: int, value: Value) -> bool:
        if not value.is_data or _weights_in(value) or (name, i) == ("select_n", 0):
            return False
        if not value.sources and name in (*_SCALINGS, "add", "sub"):
            return False
        shape = shape_of(eqn.invars[i])
        if name not in _SCALINGS:
            return True
        pairs = zip(
            layout, layouts.move(eqn, i, layouts.whole(shape)) or (), strict=False
        )
        return bool(shape) and all(_is_held(b) for a, b in pairs if _is_held(a))

    return not any(absorbs(i, value) for i, value in enumerate(values))


def _product(
    notes: Notes, eqn: JaxprEqn, values: list[Value], is_mapped: bool
) -> Value:
    joined, views = join(values), set()
    has_parameter = any(_weights_in(x) if x.is_data else x.sources for x in values[:2])
    latest = 0 if has_parameter else joined.latest
    notes.lost |= joined.lost
    for i, (value, other) in enumerate([values[:2], values[1::-1]]):
        for view in value.views:
            moved = layouts.move(eqn, i, view.layout)
            if view.kind == "outputs" and has_parameter:
                summed, stack, free = map(axes_in, layouts.roles(eqn, i, view.layout))
                notes.members[view.leaf] |= stack - summed - free
            elif view.kind == "outputs":
                views |= {view._replace(layout=moved)} if moved else set()
            elif use := _use(eqn, i, view, value, other):
                if use.inputs & use.outputs:
                    notes.lost |= 1 << view.leaf
                    continue
                notes.uses[view.leaf].append(use)
                latest |= 1 << view.leaf
                if is_mapped and len(use.outputs) > 1 and moved:
                    views.add(View(view.leaf, moved, "outputs"))
        # A layer is hidden if another one follows it. But spectral normalisation
        # computes `u @ w @ w.T`, in which the second product is no other layer.
        own = 0 if value.is_data else _weights_in(value)
        own |= 0 if joined.is_data else other.sources
        notes.hidden |= value.latest & ~own if has_parameter else 0
    return joined._replace(views=frozenset(views), lost=0, latest=latest)


def _use(eqn: JaxprEqn, i: int, view: View, value: Value, other: Value) -> Use | None:
    """How a product uses the leaf of this view as a matrix. It is None if the leaf is
    what the product acts on, as in `embedding[ids] @ w`."""
    is_convolution = eqn.primitive.name == "conv_general_dilated"
    if (is_convolution and i == 0) or _is_statistic(view, value):
        return None
    # In `x @ experts[ids]` the picked numbers are weights, as they meet other data.
    # In `embedding[ids] @ w` they are the data themselves.
    meets_other_data = other.is_data and not other.sources >> view.leaf & 1
    if (value.is_data or view.kind == "picked") and not meets_other_data:
        return None
    summed, stack, free = map(axes_in, layouts.roles(eqn, i, view.layout))
    kind = "picked" if value.is_data and view.kind == "picked" else "product"
    if is_convolution and kind != "picked":
        features = eqn.params["dimension_numbers"].rhs_spec[1]
        is_alone = shape_of(eqn.invars[1])[features] == 1
        kind = "depthwise" if is_alone and free <= stack else "convolution"
    return Use(summed, free, kind, other.is_data)


def _unknown(notes: Notes, values: list[Value]) -> Value:
    """A primitive that we do not know, such as an SVD. Weights lose their axes."""
    joined = join(values)
    lost = _matrices_in(notes, (v for x in values if not x.is_data for v in x.views))
    lost |= joined.lost
    if lost and joined.is_data:
        notes.lost |= lost
        notes.hidden |= joined.latest
    return joined._replace(views=frozenset(), lost=lost)


def join(values: Iterable[Value]) -> Value:
    return functools.reduce(
        lambda a, b: Value(*map(operator.or_, a, b)), values, Value()
    )


def fit(notes: Notes, value: Value, shape: Shape) -> Value:
    """Keeps the views that still hold an axis.

    Weights whose axes are lost matter only if they reach a product as weights. Once
    they are mixed into the data, as a position table is, they are forgotten.
    """
    views, lost = set(), value.lost
    for view in value.views:
        if len(view.layout) != len(shape) or not all(shape):
            lost |= _matrices_in(notes, [view])
        elif any(map(_is_held, layout := layouts.fit(view.layout, shape))):
            views.add(view._replace(layout=layout))
    return value._replace(views=frozenset(views), lost=0 if value.is_data else lost)


def _is_scaling(eqn: JaxprEqn) -> bool:
    """`einsum` writes a product of single numbers as one that sums over nothing."""
    is_dot = eqn.primitive.name == "dot_general"
    return is_dot and not eqn.params["dimension_numbers"][0][0]


def _weights_in(value: Value) -> int:
    return sum(1 << x for x in {v.leaf for v in value.views if v.kind != "outputs"})


def _is_statistic(view: View, value: Value) -> bool:
    """Whether it is a part of another view, as the norm that divides a kernel is."""
    others = (x for x in value.views if x.leaf == view.leaf and x.kind != "outputs")
    return any(axes_in(view.layout) < axes_in(x.layout) for x in others)


def _matrices_in(notes: Notes, views: Iterable[View]) -> int:
    leaves = {x.leaf for x in views if x.kind != "outputs" and _rank(notes, x) >= 2}
    return sum(1 << leaf for leaf in leaves)


def _rank(notes: Notes, view: View) -> int:
    return sum(notes.shapes[view.leaf][axis] > 1 for axis in axes_in(view.layout))


def _is_held(dimension: layouts.Dimension) -> bool:
    return any(factor.size > 1 and factor.axes for factor in dimension)
