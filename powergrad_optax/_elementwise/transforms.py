"""The power as an Optax transformation, constant or scheduled."""

import math
from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax

from powergrad_optax import _checks
from powergrad_optax._elementwise.power import tree_power


def power_gradient(
    H: optax.ScalarOrSchedule = 0.5,
) -> optax.GradientTransformationExtraArgs:
    r"""Replaces each gradient component with its signed power.

    $$h = \operatorname{sign}(g)\,|g|^H$$

    The power is not linear. Put it after loss unscaling, averaging and
    accumulation, and before the optimizer and its decoupled weight decay.

    On noisy batches it also moves the optimum, since H < 1 shrinks rare, large
    gradients. With a class of 1% and batches of 32, H = 0.5 learns a frequency of
    under half of that. Give each update several examples of the rarest class, or take
    the power after the momentum.

    Args:
        H: The exponent, ≥ 0, or a schedule that maps the update count to it.
            0 gives the sign, and 1 the gradient itself.

    Returns:
        A transformation with no state, or with one count if `H` is a schedule.

    Examples:
        >>> import jax.numpy as jnp, optax, powergrad_optax as pg
        >>> tx = optax.chain(pg.power_gradient(0.5), optax.sgd(0.1))
        >>> grads = jnp.array([100.0, -0.01])
        >>> print(tx.update(grads, tx.init(grads))[0])
        [-1.    0.01]

    References:
        Baiesi, [Power Gradient Descent](https://arxiv.org/abs/1906.04787), 2019.
    """
    if not callable(H):
        return scale_by_power(H)

    def init(params: optax.Params) -> optax.ScaleByScheduleState:
        return optax.ScaleByScheduleState(count=jnp.zeros([], jnp.int32))

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, optax.ScaleByScheduleState]:
        with jax.numpy_dtype_promotion("standard"):  # The count is an integer.
            exponent = H(state.count)
        updates = tree_power(updates, exponent)
        return updates, optax.ScaleByScheduleState(optax.safe_increment(state.count))

    return optax.with_extra_args_support(optax.GradientTransformation(init, update))


def scale_by_power(
    H: jax.typing.ArrayLike = 0.5,
) -> optax.GradientTransformationExtraArgs:
    """Applies `signed_power` with a constant exponent to every update.

    Args:
        H: The exponent, ≥ 0. For a schedule, use `power_gradient`.

    Returns:
        A transformation with no state.
    """
    if callable(H):
        raise TypeError(
            f"H must be a number, got the schedule {H!r}. Use power_gradient(H),"
            " which takes either."
        )
    H = _checks.non_negative("H", H)
    tx = optax.stateless(lambda updates, _: tree_power(updates, H))
    return optax.with_extra_args_support(tx)


def exponent_schedule(
    H0: chex.Numeric = 0.5, b3: chex.Numeric = 0.999
) -> optax.Schedule:
    r"""The paper's exponent, which moves from `H0` to 1.

    $$H_t = 1 - (1 - H_0)\,\beta_3^t$$

    Args:
        H0: The exponent at t = 0, ≥ 0. Count 0, the first update, gives $H_1$.
        b3: The fraction of the distance to 1 that each update leaves, in [0, 1).

    Returns:
        A schedule, computed in float32 or wider.

    Examples:
        >>> import powergrad_optax as pg
        >>> print(f"{pg.exponent_schedule(H0=0.5, b3=0.9)(0):.2f}")
        0.55
    """
    if callable(H0):
        raise TypeError(
            f"H0 must be a number, got the schedule {H0!r}. Pass a schedule of your own"
            " as the H of power_gradient or of h_adam."
        )
    H0, b3 = _checks.non_negative("H0", H0), _checks.decay("b3", b3)

    def schedule(count: Any) -> jax.Array:
        # The paper's recurrence would never leave ½ in bfloat16, and stalls short
        # of 1 in float32. Adding 1 to a saturated integer count would wrap.
        t = jnp.asarray(count, float) + 1
        if isinstance(b3, float) and b3 > 0:
            left = jnp.exp(t * math.log(b3))  # b3**t would magnify b3's rounding.
        else:
            left = jnp.asarray(b3, float) ** t
        return 1 - (1 - jnp.asarray(H0, float)) * left

    return schedule


def scale_by_power_schedule(
    H0: chex.Numeric = 0.5, b3: chex.Numeric = 0.999
) -> optax.GradientTransformationExtraArgs:
    """Applies `signed_power` with the exponent of `exponent_schedule`.

    Args:
        H0: The exponent at t = 0, ≥ 0.
        b3: The fraction of the distance to 1 that each update leaves, in [0, 1).

    Returns:
        A transformation whose state is one int32 count.
    """
    return power_gradient(exponent_schedule(H0, b3))
