"""`eval_params`, for the optimizers that take their gradient at another point."""

import functools
from typing import Any

import jax
import numpy as np
import optax
from optax.contrib import ScheduleFreeState

from powergrad_optax._optimizers import NesterovState
from powergrad_optax._orbit import states
from powergrad_optax._orbit.steps import combine, step_back
from powergrad_optax._orbit.tracking import OrbitState


def eval_params(state: optax.OptState, params: Any) -> Any:
    """Returns the point to evaluate or keep.

    Under `h_nag`, `params` hold the look-ahead point θ - γv, where the next gradient
    is taken, and this recovers θ. Under Optax's schedule-free optimizers, it gives
    their average. Other optimizers' parameters come back unchanged.

    The state records the look-ahead as `h_nag` emitted it, so whatever changes the
    update must come before `h_nag`. Only `track_orbit`, and
    `optax.contrib.reduce_on_plateau`, whose state holds its factor, may come after.

    Args:
        state: An optimizer state, which may be wrapped, masked or copied to the host.
        params: The parameters that go with it.

    Returns:
        A tree like `params`.

    Raises:
        ValueError: If the state was made for another tree, or shows any other
            transformation after `h_nag`.

    Examples:
        >>> import jax.numpy as jnp, optax, powergrad_optax as pg
        >>> tx, params = pg.h_nag(0.25, momentum=0.5), jnp.array(4.0)
        >>> updates, state = tx.update(jnp.array(4.0), tx.init(params))
        >>> params = optax.apply_updates(params, updates)
        >>> print(params, pg.eval_params(state, params))
        3.25 3.5
    """
    for found in states.find(state, ScheduleFreeState, params):
        (b1,) = jax.tree.leaves(found.state.b1)  # Flax NNX wraps each array.
        params = combine(functools.partial(_average, b1), params, found.state.z)
    for found in states.find(state, NesterovState, params):
        steps = found.state.lookahead
        factor = states.later_factor(found, steps, params, "h_nag", passive=OrbitState)
        params = step_back(params, steps, factor)
    return params


def _average(b1: Any, y: Any, z: Any) -> Any:
    """The parameters are y = b1·x + (1 - b1)·z, and x is the average."""
    # A batch of states, as from `jax.vmap`, has a b1 for each along its leading axes.
    b1 = b1.reshape(b1.shape + (1,) * (np.ndim(y) - b1.ndim))
    return (y - (1 - b1) * z) / b1
