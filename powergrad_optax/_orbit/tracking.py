"""Detecting the two-state orbit and taking its midpoint."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from powergrad_optax import _precision, _trees
from powergrad_optax._orbit import states
from powergrad_optax._orbit.steps import step_back


class OrbitState(NamedTuple):
    """The last update, and the norm of its sum with the one before, or with zero."""

    count: jax.Array  # pyright: ignore[reportIncompatibleMethodOverride]
    last_update: optax.Updates
    residual: jax.Array


def track_orbit() -> optax.GradientTransformationExtraArgs:
    """Passes updates on and remembers the previous one. Put it last in a chain.

    Near a minimum, `h_gd` settles into bouncing between two points. Successive
    updates then cancel, which `orbit_residual` measures, and `orbit_midpoint` gives
    the point between.

    Returns:
        A transformation whose state has the parameters' shapes, in float32 or wider.

    Examples:
        >>> import jax.numpy as jnp, optax, powergrad_optax as pg
        >>> tx = optax.chain(pg.h_gd(2.0), pg.track_orbit())
        >>> x = jnp.array(10.0)
        >>> state = tx.init(x)
        >>> while pg.orbit_residual(state) > 1e-5:
        ...     updates, state = tx.update(x - 3, state)  # The gradient of (x - 3)²/2.
        ...     x = optax.apply_updates(x, updates)
        >>> print(f"{abs(x - 3):.3f} {pg.orbit_midpoint(state, x):.3f}")
        1.000 3.000
    """

    def init(params: optax.Params) -> OrbitState:
        zeros = optax.tree.zeros_like(params)
        residual = jnp.zeros([], _norm_dtype(jax.tree.leaves(zeros)))
        return OrbitState(jnp.zeros([], jnp.int32), zeros, residual)

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, OrbitState]:
        # A frozen parameter moves by zero.
        last = _trees.widen(state.last_update)
        moves = _trees.where_frozen(updates, optax.tree.zeros_like(last), updates)
        # The norm has no derivative at 0, which is just where an orbit takes it.
        pair = jax.lax.stop_gradient((moves, last))
        totals = jax.tree.leaves(optax.tree.add(*pair))
        residual = _norm(totals, apart=_trees.varying_axes(state.residual))
        return updates, OrbitState(optax.safe_increment(state.count), moves, residual)

    # Squares of half-precision updates would underflow long before the orbit closes.
    tracker = _precision.in_float32(
        optax.GradientTransformation(init, update), integer_state=True
    )

    def pass_on(
        updates: optax.Updates, state: Any, params: Any = None, **extra: Any
    ) -> tuple[optax.Updates, optax.OptState]:
        return updates, tracker.update(updates, state)[1]

    return optax.GradientTransformationExtraArgs(tracker.init, pass_on)


def orbit_residual(state: optax.OptState) -> jax.Array:
    r"""Returns $\lVert u_t + u_{t-1} \rVert$ over the whole tree, for updates u.

    Args:
        state: An optimizer state that holds `track_orbit`'s, however it is wrapped.

    Returns:
        A scalar in float32 or wider. It is infinite before the second update, and
        no gradient flows through it. Inside `jax.shard_map` it covers all shards.
    """
    orbits = [found.state for found in _find(state)]
    # As leaves, since Flax NNX wraps each array of a state.
    counts = jax.tree.leaves([s.count for s in orbits])
    residuals = [jnp.asarray(r) for r in jax.tree.leaves([s.residual for s in orbits])]
    dtype = _norm_dtype(residuals)
    residual = residuals[0]
    if len(residuals) > 1:
        residual = jnp.sqrt(sum(r.astype(dtype) ** 2 for r in residuals))
    early = jnp.asarray(counts).min(axis=0) < 2
    # By overflow, since a literal infinity would always set off `jax.debug_infs`.
    return residual + 2 * jnp.where(early, jnp.finfo(dtype).max, 0)


def orbit_midpoint(state: optax.OptState, params: Any) -> Any:
    r"""Returns $(\theta_t + \theta_{t-1}) / 2$, the centre of a two-state orbit.

    Args:
        state: An optimizer state that holds `track_orbit`'s, however it is wrapped.
        params: The parameters, with the last update applied.

    Returns:
        A tree like `params`.

    Raises:
        ValueError: As `eval_params` does, if `track_orbit` was not last in its chain.
    """
    for found in _find(state, params):
        steps = found.state.last_update
        factor = states.later_factor(found, steps, params, "track_orbit")
        params = step_back(params, steps, factor / 2)
    return params


def _find(state: optax.OptState, params: Any = None) -> list[states.Found]:
    if found := states.find(state, OrbitState, params):
        return found
    raise ValueError(
        "state holds no orbit. Build the optimizer as"
        " optax.chain(optimizer, track_orbit())."
    )


def _norm(leaves: list[jax.Array], apart: frozenset[Any]) -> jax.Array:
    """The norm over all leaves and all their shards, except along the axes `apart`."""
    dtype = _norm_dtype(leaves)
    sums: dict[frozenset[Any], Any] = {frozenset(): jnp.zeros([], dtype)}
    for x in leaves:
        axes = _trees.varying_axes(x) - apart
        sums[axes] = sums.get(axes, 0) + jnp.sum((x * x.conj()).real.astype(dtype))
    return jnp.sqrt(
        sum(jax.lax.psum(s, tuple(sorted(axes, key=str))) for axes, s in sums.items())
    )


def _norm_dtype(leaves: list[jax.Array]) -> Any:
    double = any(jnp.finfo(x.dtype).bits == 64 for x in leaves)
    return jnp.float64 if double else jnp.float32
