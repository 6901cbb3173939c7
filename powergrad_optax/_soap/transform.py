"""The rule of `h_soap` as an Optax transformation, on any tree."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from powergrad_optax import _checks, _matrices, _precision, _trees
from powergrad_optax._soap import leaves, meshes, rule
from powergrad_optax._soap.update import update_leaves


class ScaleBySoapState(NamedTuple):
    """After the count, each field is a tree with that field of every `LeafState`."""

    count: jax.Array  # pyright: ignore[reportIncompatibleMethodOverride]
    mu: Any
    nu: Any
    scale: Any
    factors: Any
    bases: Any


def scale_by_soap(
    H: optax.ScalarOrSchedule = -0.5,
    *,
    b1: chex.Numeric = 0.95,
    b2: chex.Numeric = 0.95,
    nesterov: bool = True,
    matrices: Any = None,
    precondition_frequency: int | None = None,
    max_precond_dim: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""SOAP's step with an exponent: `h_soap` without its rate and weight decay.

    SOAP learns a basis for each axis of each leaf, and runs Adam in those bases. With
    the gradient $g$ and Adam's moments $m$ and $v$, the step there is $a\,p$, where

    $$w = \max(v, m^2), \qquad p = \frac{b_1 m + (1 - b_1) g}{\sqrt w}, \qquad
    a = c\,w^{H/2}$$

    and $c$ gives $a\,p$ the length of $p$. For H < 0, $a$ is at least $(m^2/w)^2$, so a
    direction whose gradient keeps its sign keeps SOAP's step. The gradient's scale does
    not matter. The first gradient only sets the bases, so its step is zero.

    Args:
        H: The exponent, in [-1, 1], a number or a schedule. 0 gives SOAP's step, 1
            follows the momentum, and below 0 the flat directions get the longer steps.
        b1: The decay of $m$, in [0, 1).
        b2: The decay of $v$, and of the averages that give the bases, in [0, 1).
        nesterov: If false, $p = m / \sqrt w$, as in SOAP.
        matrices: Which leaves are matrices or stacks of them, as `h_muon` takes it.
            Each such matrix has two bases, and steps as if it were a leaf of its own.
            By default no names are read, and every axis of every leaf has a basis.
        precondition_frequency: The steps between renewals of the bases, by default 10.
        max_precond_dim: The longest axis that gets a basis, by default 1024. A longer
            one keeps its coordinates.

    Returns:
        A transformation whose updates point uphill, as `optax.scale_by_adam`'s do.

    Examples:
        >>> import jax.numpy as jnp, optax, powergrad_optax as pg
        >>> tx = optax.chain(pg.scale_by_soap(), optax.scale_by_learning_rate(0.1))
        >>> grads = jnp.diag(jnp.array([16.0, 4.0, 1.0]))
        >>> _, state = tx.update(grads, tx.init(grads))
        >>> updates, state = tx.update(grads, state)
        >>> print(*(f"{u:.3f}" for u in jnp.diag(updates)))
        -0.100 -0.100 -0.151

    References:
        Vyas et al., [SOAP](https://arxiv.org/abs/2409.11321), 2024.
    """
    sizes = precondition_frequency, max_precond_dim
    link = soap_link(H, b1, b2, nesterov, matrices, *sizes)
    return _precision.in_float32(link, integer_state=False)


def soap_link(
    H: optax.ScalarOrSchedule,
    b1: chex.Numeric,
    b2: chex.Numeric,
    nesterov: bool,
    matrices: Any,
    precondition_frequency: int | None,
    max_precond_dim: int | None,
) -> optax.GradientTransformation:
    """Takes gradients in float32 or wider, and `None` where there is none."""
    H = H if callable(H) else _checks.within_one("H", H)
    b1, b2 = _checks.decay("b1", b1), _checks.decay("b2", b2)
    nesterov = _checks.flag("nesterov", nesterov)
    frequency = _checks.whole("precondition_frequency", precondition_frequency, 10, 1)
    longest = _checks.whole("max_precond_dim", max_precond_dim, 1024, 1)

    def init(params: optax.Params) -> ScaleBySoapState:
        count = jnp.zeros([], jnp.int32)
        if not jax.tree.leaves(params):
            # `optax.tree.map_params` passes an empty tree, and takes each copy of it
            # for a field that has the parameters' shapes.
            return ScaleBySoapState(count, params, params, *jnp.zeros(3))
        pairs = zip(jax.tree.leaves(params), _read(matrices, params), strict=True)
        first = [leaves.first_leaf(p, sides, longest) for p, sides in pairs]
        return ScaleBySoapState(count, *_to_fields(first, params))

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, ScaleBySoapState]:
        updates = _trees.without_stateless(updates, state.mu)
        if not jax.tree.leaves(state.mu):
            return updates, state
        structure = jax.tree.structure(state.mu)
        # One `None` may stand for a whole subtree.
        nones = structure.unflatten([None] * structure.num_leaves)
        flat = structure.flatten_up_to(_trees.where_frozen(updates, nones, updates))
        sides = _read(matrices, state.mu)
        _check(flat, state, sides, longest, _matrices.checks_sides(matrices))
        exponent = _checks.within_one("H", H(state.count)) if callable(H) else H
        hyper = rule.Hyperparameters(
            exponent, rule.power_of(exponent), b1, b2, nesterov
        )
        old = _leaves(state)
        flat, new = update_leaves(flat, old, state.count, hyper, sides, frequency)
        updates = _trees.without_frozen(updates, structure.unflatten(flat))
        count = optax.safe_increment(state.count)
        return updates, ScaleBySoapState(count, *_to_fields(new, state.mu))

    return optax.GradientTransformation(init, update)


def _read(matrices: Any, params: Any) -> tuple[leaves.Sides, ...]:
    """The sides of each leaf, in the order of `jax.tree.leaves`."""
    if matrices is None:
        return ((),) * len(jax.tree.leaves(params))
    axes = _matrices.resolve(matrices, params)
    return tuple(map(leaves.sides_of, jax.tree.structure(params).flatten_up_to(axes)))


def _check(
    gradients: list[Any],
    state: ScaleBySoapState,
    all_sides: tuple[leaves.Sides, ...],
    longest: int,
    has_whole_sides: bool,
) -> None:
    paths = (path for path, _ in jax.tree.leaves_with_path(state.mu))
    each = zip(paths, gradients, _leaves(state), all_sides, strict=True)
    for path, g, leaf, sides in each:
        leaves.check_fit(jax.tree_util.keystr(path), leaf, sides, longest)
        if g is None:
            continue
        if not (has_whole_sides and leaf.scale.ndim):
            meshes.refuse_block(path, g)
        if g.shape != leaf.mu.shape:
            raise ValueError(
                f"A gradient has the shape {g.shape}, but the state was made for a"
                f" parameter of the shape {leaf.mu.shape}."
            )


def _structures(params: Any) -> list[Any]:
    """Flax's boxes say how a parameter is sharded, which fits only `mu` and `nu`."""
    boxed, bare = map(jax.tree.structure, (params, _trees.unbox(params)))
    return [boxed, boxed, bare, bare, bare]


def _to_fields(kept: list[leaves.LeafState], params: Any) -> list[Any]:
    pairs = zip(_structures(params), zip(*kept, strict=True), strict=True)
    return [structure.unflatten(values) for structure, values in pairs]


def _leaves(state: ScaleBySoapState) -> list[leaves.LeafState]:
    pairs = zip(_structures(state.mu), state[1:], strict=True)
    return list(
        map(leaves.LeafState, *(structure.flatten_up_to(x) for structure, x in pairs))
    )
