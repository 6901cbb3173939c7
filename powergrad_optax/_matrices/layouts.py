"""Where a leaf's axes lie in an array, and how JAX's primitives move them.

A layout has an entry for each dimension of the array. A kernel of shape (8, 4, 16)
that is reshaped to (8, 64) has its axis 0 in the first dimension, and its axes 1 and 2
as two factors of the second. An axis that is split lies in several factors.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from jax.extend.core import JaxprEqn

from powergrad_optax._matrices.leaves import Shape


class Factor(NamedTuple):
    axes: frozenset[int]  # Empty where the leaf was only repeated.
    size: int


Dimension = tuple[Factor, ...]
Layout = tuple[Dimension, ...]


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# An equal rank does not mean equal axes, so we list the primitives that we know.
NONLINEAR = _names("""
    abs acos acosh asin asinh atan atan2 atanh cbrt ceil clamp cos cosh erf erf_inv erfc
    exp exp2 expm1 floor integer_pow log log1p log2 logistic max min pow rem round rsqrt
    sign sin sinh sqrt square tan tanh eq ge gt le lt ne and not or xor is_finite
    cumlogsumexp cummax cummin cumprod reduce_window_max reduce_window_min
""")
_ALIGNED = NONLINEAR | _names("""
    add add_any sub mul div neg select_n complex conj real imag cumsum reduce_window_sum
    convert_element_type reduce_precision copy name stop_gradient
    sharding_constraint layout_constraint reshard mesh_cast all_gather all_to_all
    slice dynamic_slice dynamic_update_slice split concatenate pad rev tile
""")
_REDUCTIONS = _names("reduce_sum reduce_max reduce_min reduce_prod")
PRODUCTS = _names("dot_general ragged_dot_general conv_general_dilated")
KNOWN = _names("""
    transpose reshape squeeze broadcast_in_dim stack unstack gather scatter scatter-add
""").union(_ALIGNED, _REDUCTIONS, PRODUCTS)


def shape_of(variable: Any) -> Shape:
    return getattr(variable.aval, "shape", ())


def whole(shape: Shape) -> Layout:
    return tuple((Factor(frozenset([axis]), size),) for axis, size in enumerate(shape))


def axes_in(dimensions: Iterable[Dimension]) -> frozenset[int]:
    return frozenset(axis for d in dimensions for factor in d for axis in factor.axes)


def fit(layout: Layout, shape: Shape) -> Layout:
    """Allows for dimensions that were sliced, padded or broadcast.

    A slice of length 1 is an index, and holds its axis no more.
    """

    def resized(dimension: Dimension, size: int) -> Dimension:
        if math.prod(factor.size for factor in dimension) == size:
            return dimension
        return (Factor(axes_in([dimension]), size),) if size > 1 else ()

    return tuple(map(resized, layout, shape))


def move(eqn: JaxprEqn, operand: int, layout: Layout) -> Layout | None:
    """An operand's layout in the result, before `fit`, or `None` if it is lost."""
    name, params, shape = eqn.primitive.name, eqn.params, shape_of(eqn.outvars[0])
    if name in _ALIGNED:
        return layout
    if name in _REDUCTIONS:
        return _without(layout, params["axes"])
    match name:
        case "transpose":
            return _take(layout, params["permutation"])
        case "reshape":
            order = params["dimensions"] or range(len(layout))
            return _reshape(_take(layout, order), shape)
        case "squeeze":
            return _without(layout, params["dimensions"])
        case "unstack":
            return _without(layout, [params["axis"]])
        case "stack":
            return (*layout[: params["axis"]], (), *layout[params["axis"] :])
        case "broadcast_in_dim":
            return _place(layout, params["broadcast_dimensions"], shape)
        case "gather" if operand == 0:
            numbers = params["dimension_numbers"]
            gone = *numbers.collapsed_slice_dims, *numbers.operand_batching_dims
            return _place(_without(layout, gone), numbers.offset_dims, shape)
        case "dot_general":
            _, stack, free = roles(eqn, operand, layout)
            others = ((),) * (len(shape) - len(stack + free))
            return stack + (others + free if operand else free + others)
        case "conv_general_dilated" if operand == 1:
            numbers = params["dimension_numbers"]
            features = _take(layout, numbers.rhs_spec[:1])
            return _place(features, numbers.out_spec[1:2], shape)
        case "scatter" | "scatter-add" if operand != 1:
            numbers = params["dimension_numbers"]
            gone = *numbers.inserted_window_dims, *numbers.operand_batching_dims
            window = [d for d in range(len(shape)) if d not in gone]
            if operand == 0:
                return layout
            return _place(_take(layout, numbers.update_window_dims), window, shape)
    return None


def reorder(eqn: JaxprEqn, layout: Layout) -> Layout | None:
    """`move` for a gather by one fixed list of indices, which keeps the axis."""
    numbers = eqn.params["dimension_numbers"]
    shape, moved = shape_of(eqn.outvars[0]), move(eqn, 0, layout)
    listed = [d for d in range(len(shape)) if d not in numbers.offset_dims]
    if not moved or len(listed) != 1 or len(numbers.collapsed_slice_dims) != 1:
        return moved
    kept = _take(layout, numbers.collapsed_slice_dims)
    return moved[: listed[0]] + kept + moved[listed[0] + 1 :]


def roles(eqn: JaxprEqn, operand: int, layout: Layout) -> tuple[Layout, Layout, Layout]:
    """The dimensions that a product sums over, keeps apart, and gives as outputs."""
    params = eqn.params
    if eqn.primitive.name == "conv_general_dilated":
        numbers, groups = params["dimension_numbers"], params["feature_group_count"]
        features = numbers.rhs_spec[0] if operand else numbers.lhs_spec[1]
        size = shape_of(eqn.invars[operand])[features]
        # `vmap` makes a group of each member.
        split = _reshape(_take(layout, [features]), (groups, size // groups))
        stack, rest = split or ((), layout[features])
        if operand == 0:
            return (rest,), (stack,), ()
        return _without(layout, [features]), (stack,), (rest,)
    if ragged := params.get("ragged_dot_dimension_numbers"):
        summed, batch = (x[operand] for x in ragged.dot_dimension_numbers)
        batch = (*batch, *ragged.rhs_group_dimensions) if operand else batch
    else:
        summed, batch = (x[operand] for x in params["dimension_numbers"])
    free = _without(layout, [*summed, *batch])
    return _take(layout, summed), _take(layout, batch), free


def _take(layout: Layout, dimensions: Iterable[int]) -> Layout:
    return tuple(layout[d] for d in dimensions)


def _without(layout: Layout, dimensions: Sequence[int]) -> Layout:
    return tuple(x for d, x in enumerate(layout) if d not in dimensions)


def _place(layout: Layout, dimensions: Sequence[int], shape: Shape) -> Layout:
    placed = dict(zip(dimensions, layout, strict=True))
    return tuple(placed.get(d, ()) for d in range(len(shape)))


def _reshape(layout: Layout, shape: Shape) -> Layout | None:
    """Deals the factors out in order, and splits one where a dimension ends in it."""
    factors, result = [factor for d in layout for factor in d], []
    for room in shape:
        taken = []
        if room == 1 and factors and factors[0].size == 1:
            taken.append(factors.pop(0))
        while room > 1:
            axes, size = factors.pop(0)
            if size % room == 0 and size > room:
                factors.insert(0, Factor(axes, size // room))
                size = room
            if room % size:
                return None
            taken.append(Factor(axes, size))
            room //= size
        result.append(tuple(taken))
    return tuple(result)
