"""`h_muon`: the power of a matrix for a model's matrices, and Adam for the rest."""

from typing import Any, NamedTuple

import chex
import jax
import optax

from powergrad_optax import _checks, _spectral, _trees
from powergrad_optax._optimizers.links import chain_in_float32, decay_weights, descend
from powergrad_optax._optimizers.moments import scale_by_moments
from powergrad_optax._optimizers.momentum import trace

# About the root mean square of Adam's update, so that one rate serves both.
_ADAM_RMS = 0.2


class ScaleByHMuonState(NamedTuple):
    """Each part has `None` for the leaves of the other."""

    momentum: Any
    adam: Any


def h_muon(
    learning_rate: optax.ScalarOrSchedule,
    H: optax.ScalarOrSchedule = -0.25,
    momentum: chex.Numeric = 0.95,
    weight_decay: chex.Numeric = 0.0,
    *,
    matrices: Any = None,
    ns_steps: int | None = None,
    momentum_dtype: Any = None,
    adam_scale: chex.Numeric = 1.0,
    b1: chex.Numeric = 0.9,
    b2: chex.Numeric = 0.99,
    eps: chex.Numeric = 1e-8,
) -> optax.GradientTransformation:
    r"""Muon with an exponent, which finds a model's matrices itself.

    $$M \leftarrow \mu M + G, \qquad
    W \leftarrow W - \eta \left(0.2\,P_H(G + \mu M) + \lambda W\right)$$

    $P_H$ is `scale_by_spectral_power`. Leaves that are no matrices get Adam, without
    weight decay. `matrix_table` shows which are which.

    Args:
        learning_rate: η, a number or a schedule. It should decay, since the length of
            a step does not depend on the gradient's.
        H: The exponent, in [-1, 1], a number or a schedule. 0 is Muon, and below 0
            the flat directions get the longer steps.
        momentum: μ, in [0, 1).
        weight_decay: λ, for the matrices alone.
        matrices: As in `scale_by_spectral_power`.
        ns_steps: As in `scale_by_spectral_power`.
        momentum_dtype: The dtype in which M is kept: a floating one, or `jnp.int8`
            for at most 1.1 bytes a value. By default it is float32 or wider.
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
    adam = scale_by_moments(optax.scale_by_adam, b1, b2, eps, 0.0, None)

    def init(params: optax.Params) -> ScaleByHMuonState:
        axes = _spectral.resolve(matrices, params)
        _spectral.warn_if_no_matrix(axes, params)
        ours, adams = _split(params, axes)
        return ScaleByHMuonState(nesterov.init(ours), adam.init(adams))

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, ScaleByHMuonState]:
        # A bias that has no gradient may still tell how to read its kernel.
        known = _merge(state.momentum.trace, state.adam.mu)
        axes = _spectral.resolve(matrices, _merge(updates, known))
        ours, adams = _split(updates, axes)

        ours, momentum_state = nesterov.update(ours, state.momentum)
        ours = _spectral.tree_power(ours, axes, H, state.adam.count, ns_steps)
        ours, _ = decay.update(optax.tree.scale(_ADAM_RMS, ours), (), params)
        adams, adam_state = adam.update(adams, state.adam)
        updates = _merge(ours, optax.tree.scale(adam_scale, adams))
        return updates, ScaleByHMuonState(momentum_state, adam_state)

    return chain_in_float32(
        optax.GradientTransformation(init, update), descend(learning_rate)
    )


def _split(tree: Any, axes: Any) -> tuple[Any, Any]:
    """The matrices and the other leaves, each with `None` for those that it lacks."""
    ours = jax.tree.map(
        lambda x, a: x if a else None, tree, axes, is_leaf=_trees.is_frozen
    )
    return ours, _trees.where_frozen(ours, tree, jax.tree.map(lambda _: None, ours))


def _merge(first: Any, second: Any) -> Any:
    return _trees.where_frozen(first, second, first)
