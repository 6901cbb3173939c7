import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax.contrib import MuonDimensionNumbers

import powergrad_optax as pg
from tests.core.cases import OPTIMIZERS, run

BUILDERS = [
    functools.partial(pg.signed_power, 1.0),
    pg.scale_by_power,
    pg.scale_by_power_schedule,
    pg.exponent_schedule,
    pg.power_gradient,
    *(functools.partial(getattr(pg, name), learning_rate=0.1) for name in OPTIMIZERS),
    functools.partial(pg.power_step, learning_rate=0.1),
    functools.partial(pg.h_muon, learning_rate=0.1),
    functools.partial(pg.h_soap, learning_rate=0.1),
    pg.scale_by_spectral_power,
    pg.scale_by_soap,
]
ADAMS = [pg.h_adam, pg.ht_adam, pg.h_amsgrad]
NEVER = [np.nan, np.inf, True, np.True_, jnp.array(True), "0.5", None, 1j, [0.5]]
BAD_RATES = [*NEVER, np.array([0.5, np.nan]), jnp.ones(2, bool), np.ones(2, complex)]
NEVER += [np.array([0.5]), jnp.ones(2)]
BAD = dict.fromkeys(
    ["H", "H0", "eps", "eps_root", "weight_decay", "adam_scale"],
    (*NEVER, -0.5, jnp.array(-1.0)),
)
BAD |= dict.fromkeys(["b1", "b2", "b3", "momentum"], (*NEVER, -0.5, 1, 1.5))
BAD["learning_rate"] = BAD_RATES


@pytest.mark.parametrize("build", BUILDERS)
def test_the_error_names_the_argument_the_value_and_the_range(build):
    arguments = inspect.signature(build).parameters
    names = [name for name in arguments if name in BAD]
    assert names
    for name in names:
        is_spectral = name == "H" and {"ns_steps", "max_precond_dim"} & set(arguments)
        for value in (
            (*NEVER, -1.001, 1.001, jnp.array(2)) if is_spectral else BAD[name]
        ):
            with pytest.raises((TypeError, ValueError), match=f"^{name} must") as error:
                build(**{name: value})
            assert "real number" in str(error.value)
            assert str(value) in str(error.value) or repr(value) in str(error.value)


def test_a_traced_exponent_must_be_a_scalar():
    with pytest.raises(ValueError, match="H must be a scalar"):
        jax.jit(pg.signed_power)(jnp.ones(2), jnp.ones(2))


@pytest.mark.parametrize(
    "make", [pg.scale_by_power, pg.scale_by_power_schedule, pg.exponent_schedule]
)
def test_a_schedule_in_the_wrong_place_is_pointed_to_power_gradient(make):
    with pytest.raises(TypeError, match="power_gradient"):
        make(optax.constant_schedule(0.5))


def test_a_decay_that_injection_rounds_to_one_is_explained():
    tx = optax.inject_hyperparams(pg.ht_adam)(0.1)
    with pytest.raises(ValueError, match=r"b3 .*hyperparam_dtype"):
        tx.init(jnp.ones(2, jnp.bfloat16))


@pytest.mark.parametrize("make", ADAMS)
@pytest.mark.parametrize("dtype", [jnp.float16, jnp.float8_e4m3fn])
def test_a_narrow_gradient_of_zero_never_steps_by_nan(make, dtype):
    tx, zeros = make(0.1), jnp.zeros(2, dtype)
    assert tx.update(zeros, tx.init(zeros), zeros)[0].tolist() == [0, 0]


@pytest.mark.parametrize("name", ["precondition_frequency", "max_precond_dim"])
def test_the_whole_numbers_of_h_soap(name):
    for value in 0, -1, 4.0, np.inf, True, "4", [4]:
        with pytest.raises((TypeError, ValueError), match=f"^{name} must be a whole"):
            pg.h_soap(0.1, **{name: value})
    with pytest.raises(TypeError, match=f'static_args="{name}"'):
        optax.inject_hyperparams(pg.h_soap)(0.1, **{name: 4}).init(jnp.ones(2))
    tx = optax.inject_hyperparams(pg.h_soap, static_args=name)(0.1, **{name: 4})
    assert (run(tx, jnp.ones(2))[0] < 1).all()


@pytest.mark.parametrize("value", [0.9, 1, "False", None, np.ones(2, bool)])
def test_nesterov_is_true_or_false(value):
    with pytest.raises(TypeError, match=r"^nesterov must be True or False"):
        pg.h_soap(0.1, nesterov=value)


@pytest.mark.parametrize("make", [*ADAMS, pg.h_soap])
def test_decays_in_the_order_of_optax_s_adam_are_refused(make):
    with pytest.raises(TypeError, match="positional argument"):
        make(1e-3, 0.9, 0.999)


def test_h_soap_may_never_renew():
    tx = pg.h_soap(0.1, precondition_frequency=10**12)
    assert (run(tx, jnp.ones(2))[0] < 1).all()


def test_h_soap_refuses_a_gradient_that_would_only_broadcast():
    tx = pg.h_soap(0.1)
    with pytest.raises(ValueError, match=r"shape \(3,\).*shape \(3, 1\)"):
        tx.update(jnp.ones(3), tx.init(jnp.ones((3, 1))))


@pytest.mark.parametrize("make", [pg.h_soap, pg.power_step])
@pytest.mark.parametrize("rank", [0, 2])
def test_a_mask_that_injection_has_called_is_refused(make, rank):
    def mask(params):
        return jax.tree.map(lambda p: p.ndim >= rank, params)

    params, options = [jnp.ones((2, 2))], {"weight_decay": 0.5, "mask": mask}
    with pytest.raises(TypeError, match='static_args="mask"'):
        optax.inject_hyperparams(make)(1.0, **options).init(params)
    tx = optax.inject_hyperparams(make, static_args="mask")(1.0, **options)
    assert (tx.update([0 * params[0]], tx.init(params), params)[0][0] == -0.5).all()
    with pytest.raises(TypeError, match=r"^mask must .* got 'w'"):
        make(1.0, mask="w")


def test_a_schedule_of_H_that_leaves_its_range():
    tx, x = pg.h_soap(0.1, optax.constant_schedule(-2)), jnp.ones(2)
    with pytest.raises(ValueError, match=r"^H must .* got -2"):
        tx.update(x, tx.init(x))


@pytest.mark.parametrize("make", [pg.h_soap, pg.power_step])
def test_a_mask_of_another_tree_is_named(make):
    tx, params = make(0.1, weight_decay=0.1, mask={"c": True}), {"w": jnp.ones(2)}
    with pytest.raises(ValueError, match=r"^mask must be a tree"):
        tx.update(params, tx.init(params), params)


@pytest.mark.parametrize("steps", [0, -1, 8, 100, 4.0, True, "4"])
def test_ns_steps_out_of_range(steps):
    for build in pg.scale_by_spectral_power, functools.partial(pg.h_muon, 0.1):
        with pytest.raises((TypeError, ValueError), match=r"^ns_steps .* from 1 to 7"):
            build(ns_steps=steps)


@pytest.mark.parametrize(
    "dtype", [jnp.uint8, jnp.int32, bool, jnp.complex64, "int7", 8]
)
def test_momentum_dtypes_that_cannot_work(dtype):
    for build in pg.h_muon, pg.power_step:
        with pytest.raises((TypeError, ValueError), match=r"^momentum_dtype must"):
            build(0.1, momentum_dtype=dtype)


@pytest.mark.parametrize("make", ADAMS)
def test_first_moments_that_cannot_work(make):
    for dtype in jnp.int8, "uint32", bool, "int7":
        with pytest.raises((TypeError, ValueError), match=r"^mu_dtype must"):
            make(0.1, mu_dtype=dtype)
    params = jnp.ones(2, jnp.complex64)
    with pytest.raises(ValueError, match=r"mu_dtype=float32 .* complex"):
        make(0.1, mu_dtype=jnp.float32).init(params)
    assert make(0.1, mu_dtype=jnp.complex64).init(params)[1].mu.dtype == params.dtype
    with pytest.raises(TypeError, match='static_args="mu_dtype"'):
        optax.inject_hyperparams(make)(0.1, mu_dtype=jnp.bfloat16).init(params.real)


@pytest.mark.parametrize("dtype", [jnp.int8, jnp.bfloat16, jnp.float32])
def test_a_real_momentum_refuses_complex_parameters(dtype):
    with pytest.raises(ValueError, match="complex"):
        pg.h_muon(0.1, momentum_dtype=dtype).init(jnp.ones((4, 4), jnp.complex64))


def test_a_schedule_that_leaves_the_range_is_refused_outside_jit():
    tx = pg.h_muon(0.1, lambda count: -2.0)
    with pytest.raises(ValueError, match="H must"):
        tx.update(jnp.eye(4), tx.init(jnp.eye(4)))


@pytest.mark.parametrize("build", [pg.h_muon, pg.power_step])
def test_weight_decay_asks_for_the_parameters(build):
    tx = build(0.1, weight_decay=0.1)
    with pytest.raises(ValueError, match="weight_decay needs the parameters"):
        tx.update(jnp.eye(4), tx.init(jnp.eye(4)))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("ns_steps", 3),
        ("momentum_dtype", jnp.int8),
        ("matrices", pg.matrix_axes),
        ("matrices", lambda p: pg.matrix_axes(p, {"w": MuonDimensionNumbers(1, 0)})),
    ],
)
def test_injection_asks_for_static_args(name, value):
    def first_step(tx):
        params = {"w": jnp.eye(4)}
        return jax.jit(tx.update)(params, tx.init(params), params)[0]["w"]

    with pytest.raises(TypeError, match=f'static_args="{name}"'):
        first_step(optax.inject_hyperparams(pg.h_muon)(0.1, **{name: value}))
    tx = optax.inject_hyperparams(pg.h_muon, static_args=name)(0.1, **{name: value})
    np.testing.assert_allclose(first_step(tx), -0.04 * np.eye(4), rtol=1e-5)
