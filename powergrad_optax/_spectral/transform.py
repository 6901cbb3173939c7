"""The power of a matrix as an Optax transformation."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import optax
from jax import lax

from powergrad_optax import _checks, _matrices, _stacks, _trees
from powergrad_optax._spectral.power import spectral_power

_DEFAULT_STEPS = 5
# Each step reaches 2.6 times lower. With more, H = -1 would raise float32's own
# rounding errors above a gradient of low rank.
_MOST_STEPS = 7
# The leaves that hold scratch at one time. Fewer would leave cores idle.
_TOGETHER = 4


def scale_by_spectral_power(
    H: optax.ScalarOrSchedule = -0.25,
    *,
    matrices: Any = None,
    ns_steps: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Raises the singular values of each matrix to the power `H`.

    $$U S V^\top \mapsto U S^H V^\top$$

    The result is scaled to a root mean square of 1, so the gradient's own scale does
    not matter. A zero matrix stays zero, and other leaves pass unchanged.

    It takes only matrix products, and is approximate. For H ≥ -0.5, the singular
    values are proportional to $s^H$ within a factor of 1.45, down to
    $(\sum s^4)^{1/4} / 180$. Below that the map falls linearly to 0.

    Args:
        H: The exponent, in [-1, 1], or a schedule that maps the update count to it.
            1 keeps the direction, and 0 orthogonalizes as Muon does.
        matrices: A tree like the parameters, of `optax.contrib.MuonDimensionNumbers`
            and `None`, or a function that returns one, as `find_matrices` gives. By
            default, `matrix_axes`.
        ns_steps: The Newton–Schulz steps, from 1 to 7, and by default 5. Each takes
            two products, and reaches singular values that are 2.6 times smaller.

    Returns:
        A transformation with no state, or with one count if `H` is a schedule.

    Examples:
        >>> import jax.numpy as jnp, powergrad_optax as pg
        >>> tx = pg.scale_by_spectral_power(-0.5)
        >>> grads = jnp.diag(jnp.array([16.0, 4.0, 1.0, 0.0]))
        >>> updates, _ = tx.update(grads, tx.init(grads))
        >>> print(*(f"{s:.1f}" for s in jnp.diag(updates)))
        0.9 1.7 3.5 0.0

    References:
        Jordan et al., [Muon](https://kellerjordan.github.io/posts/muon/), 2024.
    """
    H, ns_steps = checked_arguments(H, ns_steps)

    def init(params: optax.Params) -> optax.OptState:
        _matrices.for_optimizer(matrices, params)
        if callable(H):
            return optax.ScaleByScheduleState(count=jnp.zeros([], jnp.int32))
        return optax.EmptyState()

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, optax.OptState]:
        updates = jax.tree.map(_trees.to_inexact, updates)
        # A bias that has no gradient may still tell how to read its kernel.
        layout = (
            updates if params is None else _trees.where_frozen(updates, params, updates)
        )
        count = state.count if callable(H) else None
        axes = _matrices.for_optimizer(matrices, layout, updates)
        updates = tree_power(updates, axes, H, count, ns_steps)
        if count is not None:
            state = optax.ScaleByScheduleState(optax.safe_increment(count))
        return updates, state

    return optax.with_extra_args_support(optax.GradientTransformation(init, update))


def checked_arguments(H: Any, ns_steps: Any) -> tuple[Any, int]:
    ns_steps = _checks.whole("ns_steps", ns_steps, _DEFAULT_STEPS, 1, _MOST_STEPS)
    return H if callable(H) else _checks.within_one("H", H), ns_steps


def tree_power(
    updates: Any, axes: Any, H: Any, count: Any, ns_steps: int, by_rank: bool = False
) -> Any:
    """`spectral_power` of every leaf that has axes. A schedule is read at `count`."""
    if callable(H):
        with jax.numpy_dtype_promotion("standard"):  # The count is an integer.
            H = _checks.within_one("H", H(count))

    leaves, structure = jax.tree.flatten(updates, _trees.is_absent)
    sides = structure.flatten_up_to(axes)
    chosen = collections.defaultdict(list)
    for i, x in enumerate(leaves):
        if not _trees.is_absent(x) and sides[i] and x.size:
            chosen[sides[i]].append(i)
    is_many = sum(map(len, chosen.values())) > 2 * _TOGETHER
    otherwise = _map_in_groups if is_many else _stacks.map_in_turn
    powered = {}
    for shared, alike in chosen.items():
        power = functools.partial(
            spectral_power, H=H, axes=shared, ns_steps=ns_steps, by_rank=by_rank
        )
        found = _stacks.map_for_device(power, [(leaves[i],) for i in alike], otherwise)
        powered |= zip(alike, found, strict=True)
    return structure.unflatten(powered.get(i, x) for i, x in enumerate(leaves))


def _map_in_groups(power: Callable[..., Any], calls: _stacks.Calls) -> list[Any]:
    def group(xs: list[jax.Array]) -> list[jax.Array]:
        return list(map(power, xs))

    xs, starts = [x for (x,) in calls], range(0, len(calls), _TOGETHER)
    return [y for i in starts for y in _in_one_step(group, xs[i : i + _TOGETHER])]


def _in_one_step(function: Callable[[Any], Any], x: Any) -> Any:
    """XLA's CPU scheduler starts on every leaf before it ends any, and so holds scratch
    for them all. But it takes a branch as one step, if it cannot see which one runs."""
    if not isinstance(jax.tree.leaves(x)[0], jax.core.Tracer):
        return function(x)

    def branch(x: Any) -> Any:
        return lax.cond(lax.optimization_barrier(True), function, lambda x: x, x)

    # On a GPU, a branch would wait for the host.
    return lax.platform_dependent(x, cpu=branch, default=function)
