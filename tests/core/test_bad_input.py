import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import powergrad_optax as pg
from tests.core.cases import OPTIMIZERS, run

BUILDERS = [
    functools.partial(pg.signed_power, 1.0),
    pg.scale_by_power,
    pg.scale_by_power_schedule,
    pg.exponent_schedule,
    pg.power_gradient,
    *(functools.partial(getattr(pg, name), learning_rate=0.1) for name in OPTIMIZERS),
]
ADAMS = [pg.h_adam, pg.ht_adam, pg.h_amsgrad]
NEVER = [np.nan, np.inf, True, np.True_, jnp.array(True), "0.5", None, 1j, [0.5]]
NEVER += [np.array([0.5]), jnp.ones(2)]
BAD = dict.fromkeys(["H", "H0", "eps", "eps_root"], (*NEVER, -0.5, jnp.array(-1.0)))
BAD |= dict.fromkeys(["b1", "b2", "b3", "momentum"], (*NEVER, -0.5, 1, 1.5))
BAD["learning_rate"] = NEVER


@pytest.mark.parametrize("build", BUILDERS)
def test_the_error_names_the_argument_the_value_and_the_range(build):
    names = [name for name in inspect.signature(build).parameters if name in BAD]
    assert names
    for name in names:
        for value in BAD[name]:
            with pytest.raises((TypeError, ValueError), match=f"^{name} must") as error:
                build(**{name: value})
            assert "real number" in str(error.value)
            assert str(value) in str(error.value) or repr(value) in str(error.value)


def test_a_traced_exponent_must_be_a_scalar():
    with pytest.raises(ValueError, match="H must be a scalar"):
        jax.jit(pg.signed_power)(jnp.ones(2), jnp.ones(2))


def test_scale_by_power_points_a_schedule_to_power_gradient():
    with pytest.raises(TypeError, match="power_gradient"):
        pg.scale_by_power(optax.constant_schedule(0.5))


def test_a_decay_that_injection_rounds_to_one_is_explained():
    tx = optax.inject_hyperparams(pg.ht_adam)(0.1)
    with pytest.raises(ValueError, match=r"b3 .*hyperparam_dtype"):
        tx.init(jnp.ones(2, jnp.bfloat16))


@pytest.mark.parametrize("make", ADAMS)
def test_float16_moments_never_step_by_nan(make):
    zeros = jnp.zeros(2, jnp.float16)
    injected = optax.inject_hyperparams(make)(0.1)
    for tx in make(0.1), make(0.1, eps=0), injected:
        with pytest.raises(ValueError, match=r"eps=.*float16"):
            tx.update(zeros, tx.init(zeros), zeros)
    assert run(injected, zeros)[0].tolist() == [0, 0]
    assert run(make(0.1, eps=1e-4), zeros)[0].tolist() == [0, 0]


@pytest.mark.parametrize("make", ADAMS)
def test_float8_moments_are_checked_too(make):
    tx, zeros = make(0.1, eps=1e-4), jnp.zeros(2, jnp.float8_e4m3fn)
    with pytest.raises(ValueError, match=r"eps=.*float8"):
        jax.eval_shape(tx.update, zeros, tx.init(zeros))
