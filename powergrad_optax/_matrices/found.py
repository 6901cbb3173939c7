"""`find_matrices`: a model's matrices, from the way that its forward pass uses them."""

import dataclasses
import sys
from collections.abc import Callable, Mapping
from typing import Any

import jax

from powergrad_optax import _flags, _trees
from powergrad_optax._matrices import leaves, refusal, uses, walk
from powergrad_optax._matrices.leaves import NARROW, Axes, Leaf, Path, Reading, Shape
from powergrad_optax._matrices.rules import apply_rules

_REMARKS = {
    "product": "in a product",
    "picked": "picked by the inputs, then in a product",
    "convolution": "in a convolution",
}


def find_matrices(
    apply: Callable[..., Any],
    params: Any,
    *inputs: Any,
    rules: Mapping[str, Axes] | None = None,
) -> Callable[[Any], Any]:
    """Finds a model's matrices by tracing its forward pass, with shapes alone.

    A leaf in a product or convolution is a matrix of the axes that are summed over,
    by those that give outputs. Its other axes are a stack. Embeddings, output heads,
    depthwise convolutions and matrices with a side of 3 or less are left to Adam.
    Nothing is computed or changed.

    Args:
        apply: The forward pass, called as `apply(params, *inputs)`. It must not be a
            loss that takes derivatives of the model, which would hide its head.
        params: The parameters or the model, or their shapes.
        *inputs: Arrays, or trees of them. A `jax.ShapeDtypeStruct` may stand for one.
        rules: As in `matrix_axes`, for the paths of `params`. They win.

    Returns:
        A function from the parameters, or a part of them, to a tree of axes like that
        of `matrix_axes`. It can be pickled. Pass it as `matrices` to `h_muon` or
        `h_soap`.

    Raises:
        ValueError: If a leaf is unused, is used in ways that disagree, or cannot be
            followed to its product. The error gives the rule to write for it.

    Examples:
        >>> import jax, jax.numpy as jnp, powergrad_optax as pg
        >>> def apply(p, tokens):
        ...     layer = lambda x, w: (jnp.tanh(x @ w), None)
        ...     return jax.lax.scan(layer, p["a"][tokens], p["b"])[0] @ p["c"]
        >>> shapes = {"a": (50, 8), "b": (6, 8, 8), "c": (8, 50)}
        >>> params = {name: jnp.ones(shape) for name, shape in shapes.items()}
        >>> matrices = pg.find_matrices(apply, params, jnp.zeros(4, int))
        >>> tx = pg.h_muon(0.01, matrices=matrices)
        >>> print(pg.matrix_table(params, matrices))
        leaf  shape      rule
        a     (50, 8)    Adam (an embedding)
        b     (6, 8, 8)  6 matrices of 8 × 8 (in a product)
        c     (8, 50)    Adam (an output head)
        Of 1,184 parameters, 32.4% are in matrices and 67.6% go to Adam.
    """
    params = _with_plain_variables(params)
    found = leaves.flatten(params)
    ruled = apply_rules(rules, found)
    # NNX may hold one variable under several paths, which are then one parameter.
    keys = [leaf.path if leaf.box is None else id(leaf.box) for leaf in found]
    arrays = {k: x for k, x in zip(keys, found, strict=True) if _is_array(x.value)}
    _check_arguments(params, list(arrays.values()), inputs)
    given, structure = jax.tree.flatten(inputs)

    def forward(traced: list[Any], data: list[Any]) -> list[Any]:
        by_key, rest = dict(zip(arrays, traced, strict=True)), iter(data)
        values = (by_key.get(k, x.value) for k, x in zip(keys, found, strict=True))
        others = structure.unflatten(next(rest) if _is_array(x) else x for x in given)
        result = apply(leaves.unflatten(params, values), *others)
        return [x for x in jax.tree.leaves(result) if isinstance(x, jax.Array)]

    examples = [x.value for x in arrays.values()], list(filter(_is_array, given))
    # Under this flag a scan passes its carry in mutable arrays, which we cannot follow.
    with _flags.set_to("jax_scan3", False):
        traced = jax.jit(forward).trace(*examples)
    # `lojax` spells out JAX's high-level primitives, such as `remat` under the flag
    # `jax_remat3`, in ordinary ones. JAX 0.8 has neither.
    jaxpr = getattr(traced, "lojax", traced).jaxpr
    notes = walk.observe(
        jaxpr,
        [x.shape for x in arrays.values()],
        [x.is_trained for x in arrays.values()],
        len(examples[1]),
    )
    by_use = {key: _judge(notes, i) for i, key in enumerate(arrays)}
    readings = [
        rule or (by_use.get(key) or Reading(None, "a number"))
        if leaf.is_trained
        else Reading(None)
        for key, leaf, rule in zip(keys, found, ruled, strict=True)
    ]
    refusal.after_tracing(found, readings)
    pairs = zip(found, readings, strict=True)
    return FoundMatrices({x.path: (x.shape, read) for x, read in pairs if x.is_number})


def _with_plain_variables(params: Any) -> Any:
    """An NNX variable is a tree that holds its array, but a `hijax` one is a leaf."""
    nnx: Any = sys.modules.get("flax.nnx")
    if nnx and any(isinstance(x, nnx.Variable) for x in jax.tree.leaves(params)):
        convert = getattr(nnx, "with_vars", None) or nnx.vars_as  # Its older name.
        return convert(params, hijax=False)
    return params


def _is_array(x: Any) -> bool:
    return hasattr(x, "shape") and hasattr(x, "dtype") and not isinstance(x, type)


def _check_arguments(params: Any, arrays: list[Leaf], inputs: Any) -> None:
    if not any(leaf.is_trained for leaf in arrays):
        raise ValueError(
            "params must be a tree that holds floating arrays, or their shapes, but"
            f" this {type(params).__name__} holds none."
        )
    if not any(map(_is_array, jax.tree.leaves(inputs))):
        raise ValueError(
            "find_matrices needs the model's inputs, to tell data from weights. Pass"
            " them after params, as arrays or jax.ShapeDtypeStructs."
        )
    traced = (x.value for x in arrays if isinstance(x.value, jax.Array))
    if any(map(_trees.varying_axes, traced)):
        raise ValueError(
            "find_matrices must see whole parameters. Call it outside jax.shard_map."
        )


def _judge(notes: uses.Notes, leaf: int) -> Reading:
    shape, bit = notes.shapes[leaf], 1 << leaf
    long = frozenset(axis for axis, size in enumerate(shape) if size > 1)
    if len(long) < 2 or not all(shape):
        return Reading(None, "a vector" if shape else "a number")

    def axes(use: uses.Use) -> Any:
        outputs = use.outputs - notes.members[leaf]
        outputs = outputs if outputs & long else use.outputs
        return leaves.dimension_numbers(sorted(use.inputs), sorted(outputs))

    seen = notes.uses[leaf]
    wide = [x for x in seen if min(leaves.side_sizes(axes(x), shape)) > NARROW]
    wide = [x for x in wide if x.kind != "depthwise"]
    if notes.looked_up & bit and not any(use.kind == "picked" for use in wide):
        return Reading(None, "an embedding")
    if wide and not notes.hidden & bit:
        is_head = notes.in_result & bit
        return Reading(None, "an output head" if is_head else "its product is dropped")
    # `x @ w` and `y @ w.T` split the axes alike. An axis of length 1 fits either side.
    splits = {frozenset(long & {*x} for x in leaves.sides(axes(x))) for x in wide}
    if len(splits) > 1:
        return Reading(None, doubt="it is used in ways that disagree")
    if wide:
        # Optax's Muon needs to know which side is the inputs: the one that data meet.
        use = max(wide, key=lambda use: use.meets_data)
        return Reading(axes(use), _REMARKS[use.kind])
    if notes.lost & bit:
        return Reading(None, doubt="its axes are lost on the way to a product")
    if any(use.kind == "depthwise" for use in seen):
        return Reading(None, "a depthwise convolution")
    if not (notes.used | notes.in_result) & bit:
        return Reading(None, doubt="the forward pass does not use it")
    if any(use.inputs & long and use.outputs & long for use in seen):
        return Reading(None, f"a side of {NARROW} or less")
    return Reading(None, "used as vectors" if seen else "in no product")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FoundMatrices:
    """The result of `find_matrices`. Pickles name this class and `Reading`."""

    seen: dict[Path, tuple[Shape, Reading]]

    def __call__(self, params: Any) -> Any:
        return leaves.unflatten(params, (x.axes for x in self.read(params)))

    def __repr__(self) -> str:
        count = sum(bool(reading.axes) for _, reading in self.seen.values())
        return f"<the matrices of a model: {count} of its {len(self.seen)} leaves>"

    def read(self, params: Any) -> list[Reading]:
        """A reading for each leaf of `leaves.flatten`."""
        leaves.refuse_count(params)
        found = leaves.flatten(params)
        prefix = self._locate([leaf for leaf in found if leaf.is_trained])
        return [
            self.seen[prefix + leaf.path][1] if leaf.is_trained else Reading(None)
            for leaf in found
        ]

    def _locate(self, part: list[Leaf]) -> Path:
        """The shortest prefix under which we saw all these leaves."""
        if not part:
            return ()
        splits = [(p[:i], p[i:]) for p in self.seen for i in range(len(p) + 1)]
        paths = {leaf.path for leaf in part}
        prefixes = sorted(sorted({x for x, end in splits if end in paths}), key=len)

        def faults(prefix: Path) -> list[str]:
            return [fault for leaf in part if (fault := self._fault(prefix, leaf))]

        fitting = [x for x in prefixes if not any(self._fault(x, y) for y in part)]
        if not fitting:
            raise ValueError(min(map(faults, prefixes or [()]), key=len)[0])
        first, *others = (x for x in fitting if len(x) == len(fitting[0]))
        for other in others:
            if any(self._axes(first + x) != self._axes(other + x) for x in paths):
                raise ValueError(
                    f"These parameters fit both {'/'.join(first)!r} and"
                    f" {'/'.join(other)!r} of the model that find_matrices saw, which"
                    " read differently. Keep them under the name that they have there."
                )
        return first

    def _axes(self, path: Path) -> Axes:
        return self.seen[path][1].axes

    def _fault(self, prefix: Path, leaf: Leaf) -> str:
        if prefix + leaf.path not in self.seen:
            return (
                f"find_matrices never saw the leaf {leaf.name!r}. Call it on these"
                " parameters, or on a tree that holds them."
            )
        shape, (axes, *_) = self.seen[prefix + leaf.path]
        fixed = [axis for side in leaves.sides(axes or ()) for axis in side]
        if len(shape) == len(leaf.shape) and all(
            shape[axis] == leaf.shape[axis] for axis in fixed
        ):
            return ""
        return (
            f"The leaf {leaf.name!r} has the shape {leaf.shape}, but find_matrices saw"
            f" {shape}. Only the axes of a stack may differ. If jax.shard_map splits a"
            " matrix, use jax.jit on sharded arrays instead."
        )
