"""The optimizers against the paper's equations."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import powergrad_optax as pg
from tests.core import reference
from tests.core.cases import DESCENTS, ON_MATRICES, OPTIMIZERS, run, some_params, step

# θ on Beale's function from (1, 1) with η = 0.001, from a second NumPy program.
AFTER_1_AND_50 = {
    "h_gd": [(1, 0.9947321731), (1.0754515971, 0.7691341229)],
    "h_nag": [(1, 0.9947321731), (2.1427920535, -0.6236393981)],
    "h_adam": [(1, 0.9990000000), (1.0541541803, 0.9501943523)],
    "ht_adam": [(1, 0.9990000000), (1.0542040623, 0.9497698129)],
    "h_amsgrad": [(1, 0.9900000002), (1.1273000569, 0.8678683262)],
}


def beale(p):
    x, y = p
    return sum((x * y**k - x + c) ** 2 for k, c in [(1, 1.5), (2, 2.25), (3, 2.625)])


def trajectory(tx, steps):
    def advance(carry, _):
        params, state = step(tx, *carry, beale)
        return (params, state), pg.eval_params(state, params)

    return jax.lax.scan(advance, (jnp.ones(2), tx.init(jnp.ones(2))), length=steps)[1]


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_reference_values(x64, name):
    path = trajectory(getattr(pg, name)(1e-3), 50)
    assert_allclose([path[0], path[-1]], AFTER_1_AND_50[name], rtol=0, atol=1e-10)


def rate(t, changing):
    return 1e-4 * (1 + changing * (t % 7))


@functools.partial(jax.jit, static_argnums=(0, 1))
def scheduled_trajectory(name, constant_H, H, changing):
    make = getattr(pg, name)
    return trajectory(
        make(lambda n: rate(n.astype(float) + 1, changing), constant_H or H), 300
    )


@pytest.mark.parametrize("changing", [0.0, 1.0])
@pytest.mark.parametrize("H", [0.5, 0.8, 1.0, 1.2])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_follows_the_numpy_reference(x64, name, H, changing):
    # Only ½ and 1 compile to something of their own as constants.
    path = scheduled_trajectory(name, H if H in (0.5, 1) else None, H, changing)
    want = reference.trajectory(name, (1, 1), lambda t: rate(t, changing), 300, H)
    assert_allclose(path, want, rtol=0, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"eps_root": 1e-3, "mu_dtype": jnp.bfloat16}])
def test_h_adam_with_one_is_optax_adam(options):
    ours, _ = run(pg.h_adam(0.1, H=1, **options), some_params(), 50)
    theirs, _ = run(optax.adam(0.1, b2=0.99, **options), some_params(), 50)
    chex.assert_trees_all_equal(ours, theirs)


def test_h_nag_is_optax_nesterov_only_at_a_constant_rate(x64):
    def gap(eta):
        ours, _ = run(pg.h_nag(eta, H=1), jnp.ones(2), 50, beale)
        theirs, _ = run(optax.sgd(eta, 0.99, nesterov=True), jnp.ones(2), 50, beale)
        return abs(ours - theirs).max()

    assert gap(1e-3) < 1e-12
    assert gap(optax.linear_schedule(1e-3, 0, 50)) > 0.01


@pytest.mark.parametrize("make", [pg.h_adam, pg.ht_adam, pg.h_amsgrad])
def test_adam_options(make):
    tx = make(1.0, eps_root=1e12, mu_dtype=jnp.bfloat16)
    params, state = run(tx, jnp.ones(2), 1)
    assert optax.tree.get(state, "mu").dtype == jnp.bfloat16
    assert_allclose(params, 1, atol=1e-5)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_complex_parameters_move_along_their_phase(name):
    tx, phase = OPTIMIZERS[name](), jnp.complex64(0.6 + 0.8j)
    g = jnp.array([4.0, -0.5])
    real, _ = tx.update(g, tx.init(g))
    rotated, _ = tx.update(g * phase, tx.init(g * phase))
    assert_allclose(rotated, real * phase, rtol=1e-5)


@pytest.mark.parametrize("name", [x for x in DESCENTS if x not in ON_MATRICES])
def test_gradient_with_respect_to_H(x64, name):
    def final_loss(H):
        tx = DESCENTS[name](H)
        # The third component's gradient is always zero, and the first's at first.
        params, state = run(tx, jnp.ones(3), 20, lambda p: beale(p[:2]) / 10)
        return beale(pg.eval_params(state, params)[:2])

    f = jax.jit(jax.value_and_grad(final_loss))
    want = (f(0.6 + 1e-6)[0] - f(0.6 - 1e-6)[0]) / 2e-6
    assert abs(want) > 1e-4
    assert_allclose(f(0.6)[1], want, rtol=1e-5)


def test_forward_gradient_through_adam_with_eps_root(x64):
    def final_loss(H):
        tx = pg.h_adam(0.01, H, eps_root=1e-16)
        return beale(run(tx, jnp.ones(3), 20, lambda p: beale(p[:2]))[0][:2])

    forward, reverse = (jax.jit(d(final_loss))(0.6) for d in (jax.jacfwd, jax.grad))
    assert_allclose(forward, reverse, rtol=1e-9)


@pytest.mark.parametrize("name", [*OPTIMIZERS, "power_step", "h_muon"])
@pytest.mark.parametrize("as_array", [np.array, jnp.array])
def test_each_coordinate_may_have_its_own_learning_rate(name, as_array):
    rates, grads = [0.1, 0.001, 0.1, 0], {"w": 3 * jnp.eye(4) - 1}

    def step(rate):
        tx = getattr(pg, name)(rate)
        return tx.update(grads, tx.init(grads))[0]["w"]

    want = step(1.0) * np.float32(rates)
    assert_allclose(step(as_array(rates)), want, rtol=1e-6)
    assert_allclose(jax.jit(step)(as_array(rates)), want, rtol=1e-4)
