"""The paper's optimizers, each a short chain. `H=1` gives its baselines."""

import functools
from typing import Any

import chex
import optax

from powergrad_optax._elementwise import exponent_schedule, power_gradient
from powergrad_optax._optimizers import links
from powergrad_optax._optimizers.amsgrad import scale_by_paper_amsgrad
from powergrad_optax._optimizers.links import descend
from powergrad_optax._optimizers.moments import scale_by_moments
from powergrad_optax._optimizers.nesterov import nesterov

# Their stored states have moments for integer parameters too.
chain = functools.partial(links.chain, integer_state=True)


def h_gd(
    learning_rate: optax.ScalarOrSchedule, H: optax.ScalarOrSchedule = 0.5
) -> optax.GradientTransformationExtraArgs:
    r"""Power gradient descent.

    $$\theta \leftarrow \theta - \eta h$$

    For `H < 1` it ends up bouncing around a minimum: see `track_orbit`.

    Args:
        learning_rate: η, a number or a schedule.
        H: The exponent, ≥ 0, a number or a schedule.

    Returns:
        The optimizer.
    """
    return chain(power_gradient(H), descend(learning_rate))


def h_nag(
    learning_rate: optax.ScalarOrSchedule,
    H: optax.ScalarOrSchedule = 0.5,
    momentum: chex.Numeric = 0.99,
) -> optax.GradientTransformationExtraArgs:
    r"""The paper's Nesterov rule on the power gradient.

    $$v \leftarrow \gamma v + \eta\,h(\theta - \gamma v), \qquad
    \theta \leftarrow \theta - v$$

    The parameters hold the look-ahead point θ - γv; `eval_params` gives θ. The
    velocity includes η, so this agrees with `optax.sgd(nesterov=True)` only while
    the learning rate is constant.

    Args:
        learning_rate: η, a number or a schedule.
        H: The exponent, ≥ 0, a number or a schedule.
        momentum: γ, in [0, 1).

    Returns:
        The optimizer.
    """
    return chain(power_gradient(H), descend(learning_rate), nesterov(momentum))


def h_adam(
    learning_rate: optax.ScalarOrSchedule,
    H: optax.ScalarOrSchedule = 0.5,
    *,
    b1: chex.Numeric = 0.9,
    b2: chex.Numeric = 0.99,
    eps: chex.Numeric = 1e-8,
    eps_root: chex.Numeric = 0.0,
    mu_dtype: Any = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Adam on the power gradient.

    $$m \leftarrow \beta_1 m + (1 - \beta_1) h, \quad
    s \leftarrow \beta_2 s + (1 - \beta_2) h^2, \quad
    \theta \leftarrow \theta - \eta \frac{\hat m}{\sqrt{\hat s} + \epsilon}$$

    with $\hat m = m / (1 - \beta_1^t)$ and $\hat s = s / (1 - \beta_2^t)$.

    Args:
        learning_rate: η, a number or a schedule.
        H: The exponent, ≥ 0, a number or a schedule.
        b1: The decay of the first moment, in [0, 1).
        b2: The decay of the second moment, in [0, 1). Optax's default is 0.999.
        eps: Added to the root.
        eps_root: Added under the root, to keep its derivative finite at zero.
        mu_dtype: The floating dtype of the first moment; by default float32 or wider.

    Returns:
        The optimizer.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, powergrad_optax as pg
        >>> tx, params = pg.h_adam(0.1), jnp.array([1.0, -2.0])
        >>> grads = jax.grad(lambda p: jnp.sum(p**2))(params)
        >>> updates, state = tx.update(grads, tx.init(params))
        >>> print(*(f"{p:.3f}" for p in optax.apply_updates(params, updates)))
        0.900 -1.900
    """
    return chain(
        power_gradient(H),
        scale_by_moments(optax.scale_by_adam, b1, b2, eps, eps_root, mu_dtype),
        descend(learning_rate),
    )


def ht_adam(
    learning_rate: optax.ScalarOrSchedule,
    H0: chex.Numeric = 0.5,
    *,
    b1: chex.Numeric = 0.9,
    b2: chex.Numeric = 0.99,
    b3: chex.Numeric = 0.999,
    eps: chex.Numeric = 1e-8,
    eps_root: chex.Numeric = 0.0,
    mu_dtype: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """`h_adam` with an exponent that goes from `H0` to 1: the paper's h(t)-ADAM.

    Args:
        learning_rate: η, a number or a schedule.
        H0: As in `exponent_schedule`.
        b1: As in `h_adam`.
        b2: As in `h_adam`.
        b3: As in `exponent_schedule`.
        eps: As in `h_adam`.
        eps_root: As in `h_adam`.
        mu_dtype: As in `h_adam`.

    Returns:
        The optimizer.
    """
    H = exponent_schedule(H0, b3)
    return h_adam(
        learning_rate, H, b1=b1, b2=b2, eps=eps, eps_root=eps_root, mu_dtype=mu_dtype
    )


def h_amsgrad(
    learning_rate: optax.ScalarOrSchedule,
    H: optax.ScalarOrSchedule = 0.5,
    *,
    b1: chex.Numeric = 0.9,
    b2: chex.Numeric = 0.99,
    eps: chex.Numeric = 1e-8,
    eps_root: chex.Numeric = 0.0,
    mu_dtype: Any = None,
) -> optax.GradientTransformationExtraArgs:
    r"""The paper's AMSGrad rule on the power gradient: `h_adam` with

    $$\hat s = \max(s_t, s_{t-1})$$

    Unlike `optax.amsgrad`, it keeps no running maximum and does not correct the
    bias of s. For the usual rule, chain `power_gradient` with `optax.amsgrad`.

    Args:
        learning_rate: η, a number or a schedule.
        H: The exponent, ≥ 0, a number or a schedule.
        b1: As in `h_adam`.
        b2: As in `h_adam`.
        eps: As in `h_adam`.
        eps_root: As in `h_adam`.
        mu_dtype: As in `h_adam`.

    Returns:
        The optimizer.
    """
    return chain(
        power_gradient(H),
        scale_by_moments(scale_by_paper_amsgrad, b1, b2, eps, eps_root, mu_dtype),
        descend(learning_rate),
    )
