"""Leaves that are not plain floats: integers, half precision, frozen parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax


def is_frozen(gradient: Any) -> bool:
    """Whether there is no gradient: `None`, or the float0 that an integer gets."""
    return gradient is None or getattr(gradient, "dtype", None) == jax.dtypes.float0


def is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def is_absent(node: Any) -> bool:
    return is_frozen(node) or is_masked(node)


def is_inexact(x: Any) -> bool:
    return jnp.issubdtype(getattr(x, "dtype", type(x)), jnp.inexact)


def float_dtype(x: Any) -> Any:
    """What `jnp.sqrt` makes of an integer."""
    is_long = jnp.result_type(x) in (jnp.int64, jnp.uint64)
    return jnp.float64 if is_long else jnp.float32


def to_inexact(gradient: Any) -> Any:
    """An array, with floats for integers, unless there is no gradient."""
    if is_frozen(gradient):
        return gradient
    x = jnp.asarray(gradient)
    return x if is_inexact(x) else x.astype(float_dtype(x))


def is_narrow(x: Any) -> bool:
    """Whether it is a float of fewer than 32 bits."""
    return is_inexact(x) and jnp.result_type(x).itemsize < 4


def widen(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(jnp.float32) if is_narrow(x) else x, tree)


def flush(x: jax.Array) -> jax.Array:
    """Zero for each subnormal number, as in a CPU's arithmetic.

    A GPU keeps them. A momentum that dies away then rests at 6e-45, and H = 0.1 would
    make that a step of 4e-5, for ever.
    """
    if jnp.iscomplexobj(x):
        return lax.complex(flush(x.real), flush(x.imag))
    # A true zero keeps its derivative.
    return jnp.where((x != 0) & (abs(x) < jnp.finfo(x.dtype).tiny), 0, x)


def varying_axes(x: Any) -> frozenset[Any]:
    """The axes of an enclosing `jax.shard_map` along which `x` differs."""
    kind = jax.typeof(x)
    if hasattr(kind, "manual_axis_type"):
        return kind.manual_axis_type.varying
    return kind.vma  # Its name in JAX 0.8.


def names(keys: tuple[Any, ...]) -> tuple[str, ...]:
    """A path, which is the same whether its steps are keys, indices or attributes."""
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in keys)


def is_box(node: Any) -> bool:
    """Whether it wraps one value, as `nnx.Param` and Linen's `Partitioned` do."""
    children = jax.tree.leaves_with_path(node, lambda child: child is not node)
    return [keys for keys, _ in children] == [(jax.tree_util.GetAttrKey("value"),)]


def unbox(tree: Any) -> Any:
    def content(node: Any) -> Any:
        if not is_box(node):
            return node
        return jax.tree.leaves(node, lambda child: child is not node)[0]

    return jax.tree.map(content, tree, is_leaf=is_box)


def where_frozen(gradients: Any, frozen: Any, live: Any) -> Any:
    """Takes each subtree from `frozen` where it has no gradient, else from `live`."""
    return jax.tree.map(
        lambda g, a, b: a if is_frozen(g) else b,
        gradients,
        frozen,
        live,
        is_leaf=is_frozen,
    )


def without_frozen(gradients: Any, tree: Any) -> Any:
    return jax.tree.map(
        lambda g, x: None if is_frozen(g) else x, gradients, tree, is_leaf=is_frozen
    )


def without_stateless(gradients: Any, state: Any) -> Any:
    """Drops the gradients of integer parameters, which have `None` for a state."""
    return jax.tree.map(
        lambda g, s: None if s is None else g, gradients, state, is_leaf=is_frozen
    )


def skip_frozen(
    tx: optax.GradientTransformation, *fields: str
) -> optax.GradientTransformation:
    """Makes `tx` leave these fields of its state alone where there is no gradient."""

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, optax.OptState]:
        old = {field: getattr(state, field) for field in fields}
        live = {field: without_frozen(updates, old[field]) for field in fields}
        result, new = tx.update(updates, state._replace(**live), params)
        whole = {f: where_frozen(updates, old[f], getattr(new, f)) for f in fields}
        return result, new._replace(**whole)  # pyright: ignore[reportAttributeAccessIssue]

    return optax.GradientTransformation(tx.init, update)
