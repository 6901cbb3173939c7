import functools

import jax
import jax.numpy as jnp
import optax
import pytest
from jax.experimental import checkify
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import powergrad_optax as pg
from tests.core.cases import run, some_params, step

KAPPA = 3.0


def parabola(x):
    return KAPPA * (x - 1) ** 2 / 2


@functools.partial(jax.jit, static_argnums=0)
def settle(H, eta):
    tx = optax.chain(pg.h_gd(eta, H), pg.track_orbit())
    x, state = run(tx, jnp.array(4.3), 500, parabola)
    return x, state, step(tx, x, state, parabola)[0]


@pytest.mark.parametrize("eta", [0.1, 1.0, 100 * 2 / KAPPA])
@pytest.mark.parametrize("H", [0.25, 0.5, 0.75])
def test_reaches_the_predicted_orbit(x64, H, eta):
    x, state, following = settle(H, eta)
    size = (eta * KAPPA**H / 2) ** (1 / (1 - H))
    assert_allclose(abs(x - 1), size, rtol=1e-9)
    assert_allclose(following - 1, 1 - x, rtol=1e-9)
    assert_allclose(pg.orbit_midpoint(state, x), 1, atol=1e-9 * size)
    assert pg.orbit_residual(state) < 1e-9 * size


def test_the_residual_stops_a_while_loop():
    tx, x = optax.chain(pg.h_gd(1.0), pg.track_orbit()), jnp.array(50.0)
    x, state = jax.lax.while_loop(
        lambda carry: pg.orbit_residual(carry[1]) > 1e-5,
        lambda carry: step(tx, *carry, parabola),
        (x, tx.init(x)),
    )
    assert_allclose(abs(x - 1), KAPPA / 4, atol=1e-4)
    assert_allclose(pg.orbit_midpoint(state, x), 1, atol=1e-4)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.float32])
def test_the_residual_is_infinite_until_the_second_update(dtype):
    def tree(a, b):
        return [jnp.array(a * 2.0**-14, dtype), jnp.array([b * 2.0**-14], dtype)]

    tx = pg.track_orbit()
    state = tx.init(tree(0, 0))
    assert pg.orbit_residual(state) == jnp.inf
    updates, state = tx.update(tree(1, 1), state)
    assert updates == tree(1, 1)
    assert pg.orbit_residual(state) == jnp.inf
    _, state = tx.update(tree(2, 3), state)
    assert pg.orbit_residual(state) == 5 * 2.0**-14


def test_an_early_state_of_the_first_release_still_loads():
    tx, x = pg.track_orbit(), jnp.ones(2)
    state = tx.init(x)._replace(residual=jnp.float32(jnp.inf))
    for want in jnp.inf, jnp.inf, 8**0.5:
        assert_allclose(pg.orbit_residual(state), want)
        _, state = tx.update(x, state)


def test_the_early_infinity_is_no_division_by_zero():
    checked = checkify.checkify(pg.orbit_residual, checkify.float_checks)
    error, residual = checked(pg.track_orbit().init(1.0))
    assert (error.get(), residual) == (None, jnp.inf)


def test_a_frozen_parameter_has_moved_by_zero():
    tx, x = pg.track_orbit(), [jnp.array(3.0), jnp.array(2.0)]
    _, state = tx.update(x, tx.init(x))
    _, state = tx.update([None, x[1]], state)
    assert pg.orbit_residual(state) == 5
    assert pg.orbit_midpoint(state, x) == [3, 1]


def test_large_half_precision_updates_do_not_overflow():
    tx, x = pg.track_orbit(), jnp.array(2.0**15, jnp.float16)
    assert pg.orbit_residual(tx.update(x, tx.update(x, tx.init(x))[1])[1]) == 2**16


@pytest.mark.cpu
def test_runs_with_states_of_their_own_stay_apart_under_shard_map():
    mesh = jax.make_mesh((8,), ("x",), axis_types=(AxisType.Auto,))
    tx, x = pg.track_orbit(), jnp.arange(8.0)

    @jax.shard_map(mesh=mesh, in_specs=P("x"), out_specs=P("x"))
    @jax.vmap
    def residual(x, state):
        return pg.orbit_residual(tx.update(x, tx.update(x, state)[1])[1])

    assert_allclose(jax.jit(residual)(x, jax.vmap(tx.init)(x)), 2 * x)


def test_a_closed_orbit_can_be_differentiated():
    def midpoint(x):
        tx = optax.chain(pg.h_gd(1.0, H=0), pg.track_orbit())
        x, state = run(tx, x, 4, parabola)
        return pg.orbit_midpoint(state, x)

    assert jax.jit(jax.grad(midpoint))(1.5) == 1


def test_a_state_without_the_tracker_is_refused():
    state = pg.h_gd(0.1).init(some_params())
    with pytest.raises(ValueError, match="track_orbit"):
        pg.orbit_residual(state)
    with pytest.raises(ValueError, match="track_orbit"):
        pg.orbit_midpoint(state, some_params())
