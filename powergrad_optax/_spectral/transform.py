"""The power of a matrix as an Optax transformation."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from powergrad_optax import _checks, _trees
from powergrad_optax._spectral.axes import resolve, warn_if_no_matrix
from powergrad_optax._spectral.power import spectral_power

_DEFAULT_STEPS = 5
# Each step reaches 2.6 times lower. With more, H = -1 would raise float32's own
# rounding errors above a gradient of low rank.
_MOST_STEPS = 7


def scale_by_spectral_power(
    H: optax.ScalarOrSchedule = -0.25,
    *,
    matrices: Any = None,
    ns_steps: int | None = None,
) -> optax.GradientTransformation:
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
            and `None`, or a function that returns one. By default, `matrix_axes`.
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
        warn_if_no_matrix(resolve(matrices, params), params)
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
        updates = tree_power(updates, resolve(matrices, layout), H, count, ns_steps)
        if count is not None:
            state = optax.ScaleByScheduleState(optax.safe_increment(count))
        return updates, state

    return optax.with_extra_args_support(optax.GradientTransformation(init, update))


def checked_arguments(H: Any, ns_steps: Any) -> tuple[Any, int]:
    ns_steps = _checks.whole("ns_steps", ns_steps, _DEFAULT_STEPS, 1, _MOST_STEPS)
    return H if callable(H) else _checks.within_one("H", H), ns_steps


def tree_power(updates: Any, axes: Any, H: Any, count: Any, ns_steps: int) -> Any:
    """`spectral_power` of every leaf that has axes. A schedule is read at `count`."""
    if callable(H):
        with jax.numpy_dtype_promotion("standard"):  # The count is an integer.
            H = _checks.within_one("H", H(count))

    def power(x: Any, axes: Any) -> Any:
        if _trees.is_absent(x) or axes is None or x.size == 0:
            return x
        return spectral_power(x, H, axes, ns_steps)

    return jax.tree.map(power, updates, axes, is_leaf=_trees.is_absent)
