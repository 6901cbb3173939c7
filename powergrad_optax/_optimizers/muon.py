"""`h_muon`: the power of a matrix for a model's matrices, and Adam for the rest."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from powergrad_optax import _checks, _matrices, _spectral, _trees
from powergrad_optax._optimizers.links import chain, decay_weights, descend
from powergrad_optax._optimizers.moments import scale_by_moments
from powergrad_optax._optimizers.momentum import trace

# About the root mean square of Adam's update, so that one rate serves both.
_ADAM_RMS = 0.2
# Too small to change a step, it keeps the derivative of Adam's root finite at zero.
_EPS_ROOT = 1e-36


class ScaleByHMuonState(NamedTuple):
    """Each part has an `optax.MaskedNode` for the leaves of the other."""

    momentum: Any
    adam: Any


def h_muon(
    learning_rate: optax.ScalarOrSchedule,
    H: optax.ScalarOrSchedule = -0.25,
    momentum: chex.Numeric = 0.95,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    *,
    matrices: Any = None,
    ns_steps: int | None = None,
    momentum_dtype: Any = None,
    adam_scale: chex.Numeric = 1.0,
    b1: chex.Numeric = 0.9,
    b2: chex.Numeric = 0.99,
    eps: chex.Numeric = 1e-8,
) -> optax.GradientTransformationExtraArgs:
    r"""Muon with an exponent, and Adam for the leaves that are no matrices.

    $$M \leftarrow \mu M + G, \qquad
    W \leftarrow W - \eta \left(0.2 \sqrt{\rho}\,P_H(G + \mu M) + \lambda W\right)$$

    $P_H$ is `scale_by_spectral_power`, and ρ is the share of the singular values that
    lie above its floor. So at any H a step is as long as Muon's, which is shorter if
    the momentum is of low rank. A matrix whose gradient is exactly zero only decays.

    Leaves that are no matrices get Adam, without weight decay. `matrix_table` shows
    which are which, and `find_matrices` reads them from any model.

    Args:
        learning_rate: η, a number or a schedule. It should decay, since the length of
            a step does not depend on the gradient's.
        H: The exponent, in [-1, 1], a number or a schedule. 0 is Muon, and below 0
            the flat directions get the longer steps.
        momentum: μ, in [0, 1).
        weight_decay: λ, a number or a schedule, for the matrices alone.
        matrices: As in `scale_by_spectral_power`.
        ns_steps: As in `scale_by_spectral_power`.
        momentum_dtype: The dtype in which M is kept: a floating one, or `jnp.int8`
            for at most 1.1 bytes a value. By default it is float32 or wider. A negative
            H magnifies its rounding, most of all where gradients are of low rank.
        adam_scale: Adam's rate divided by η.
        b1: The decay of Adam's first moment, in [0, 1).
        b2: The decay of Adam's second moment, in [0, 1).
        eps: Added to Adam's root.

    Returns:
        The optimizer.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, powergrad_optax as pg
        >>> params = {"kernel": jnp.eye(4), "bias": jnp.ones(4)}
        >>> grads = jax.grad(lambda p: optax.tree.norm(p) ** 2)(params)
        >>> tx = pg.h_muon(0.1)
        >>> updates, state = tx.update(grads, tx.init(params), params)
        >>> print(f"{updates['kernel'][0, 0]:.3f} {updates['bias'][0]:.3f}")
        -0.040 -0.100

    References:
        Jordan et al., [Muon](https://kellerjordan.github.io/posts/muon/), 2024.

        Liu et al., [Muon is Scalable](https://arxiv.org/abs/2502.16982), 2025, for
        the factor of 0.2.
    """
    H, ns_steps = _spectral.checked_arguments(H, ns_steps)
    adam_scale = _checks.non_negative("adam_scale", adam_scale)
    nesterov = trace(momentum, True, momentum_dtype)
    decay = decay_weights(weight_decay)
    adam = scale_by_moments(optax.scale_by_adam, b1, b2, eps, _EPS_ROOT, None)

    def init(params: optax.Params) -> ScaleByHMuonState:
        axes = _matrices.for_optimizer(matrices, params)
        ours, adams = _split(params, axes)
        return ScaleByHMuonState(nesterov.init(ours), adam.init(adams))

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, ScaleByHMuonState]:
        shapes = _parameter_shapes(state)
        updates = _trees.without_stateless(updates, shapes)
        # A bias that has no gradient may still tell how to read its kernel.
        layout = _trees.where_frozen(updates, shapes, updates)
        axes = _matrices.for_optimizer(matrices, layout, updates)
        adam_leaves = jax.tree.structure(_split(layout, axes)[1])
        if adam_leaves != jax.tree.structure(state.adam.mu):
            raise ValueError("This state was made for other matrices. Call init again.")
        ours, adams = _split(updates, axes)
        weights = None if params is None else _split(params, axes)[0]

        moved, momentum_state = nesterov.update(ours, state.momentum)
        moved = _spectral.tree_power(
            moved, axes, H, state.adam.count, ns_steps, by_rank=True
        )
        ours = jax.tree.map(_step, ours, moved, axes, is_leaf=_trees.is_absent)
        clock = optax.ScaleByScheduleState(state.adam.count)
        ours, _ = decay.update(ours, clock, weights)
        adams, adam_state = adam.update(adams, state.adam)
        updates = _merge(ours, optax.tree.scale(adam_scale, adams))
        return updates, ScaleByHMuonState(momentum_state, adam_state)

    return chain(optax.GradientTransformation(init, update), descend(learning_rate))


def _step(gradient: Any, power: Any, axes: Any) -> Any:
    """Nothing for a matrix whose gradient is zero. The power ignores the size of its
    momentum, so it would go on at full speed while that dies away."""
    if _trees.is_absent(gradient):
        return power
    sides = [axis for side in _matrices.sides(axes) for axis in side]
    largest = jnp.max(jnp.abs(gradient), sides, keepdims=True, initial=0)
    is_zero = largest < jnp.finfo(largest.dtype).tiny  # Or subnormal.
    return jnp.where(is_zero, 0, _ADAM_RMS * power)


def _parameter_shapes(state: ScaleByHMuonState) -> Any:
    arrays = _merge(state.momentum.trace, state.adam.mu)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, "float32"), arrays)


def _split(tree: Any, axes: Any) -> tuple[Any, Any]:
    """The matrices with the other leaves masked, and the reverse."""

    def part(is_matrix: bool) -> Any:
        return jax.tree.map(
            lambda x, a: x if x is None or bool(a) == is_matrix else optax.MaskedNode(),
            tree,
            axes,
            is_leaf=_trees.is_absent,
        )

    return part(True), part(False)


def _merge(ours: Any, adams: Any) -> Any:
    return jax.tree.map(
        lambda x, y: y if _trees.is_masked(x) else x,
        ours,
        adams,
        is_leaf=_trees.is_absent,
    )
