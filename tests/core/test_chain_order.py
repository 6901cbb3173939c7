"""The order of a chain, as docs/recipes.md gives it."""

import jax
import jax.numpy as jnp
import optax
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import powergrad_optax as pg

POWER = pg.power_gradient(0.5)


def first_update(*chain, grads=(9.0, -16.0), params=(1.0, 4.0)):
    tx, params = optax.chain(*chain), jnp.array(params)
    return tx.update(jnp.array(grads), tx.init(params), params)[0]


def test_unscaling_comes_first():
    unscale, scaled = optax.scale(1 / 1024), (9.0 * 1024, -16.0 * 1024)
    assert_allclose(first_update(unscale, POWER, grads=scaled), [3, -4], 1e-6)
    assert_allclose(first_update(POWER, unscale, grads=scaled), [3 / 32, -4 / 32], 1e-6)


def test_clipping_first_bounds_the_gradient_and_not_its_power():
    h = first_update(optax.clip_by_global_norm(1.0), POWER)
    assert_allclose(jnp.linalg.norm(h**2), 1, 1e-6)


def test_decoupled_weight_decay_is_not_raised():
    decay = optax.add_decayed_weights(0.5)
    assert_allclose(first_update(POWER, decay), [3 + 0.5, -4 + 2], 1e-6)
    assert_allclose(first_update(decay, POWER), [9.5**0.5, -(14**0.5)], 1e-6)


@pytest.mark.cpu
def test_devices_are_averaged_first():
    mesh = jax.make_mesh((8,), ("x",), axis_types=(AxisType.Auto,))

    @jax.shard_map(mesh=mesh, in_specs=P("x"), out_specs=P())
    def update(g):
        return POWER.update(jax.lax.pmean(g, "x"), POWER.init(g))[0]

    assert_allclose(jax.jit(update)(jnp.zeros(8).at[0].set(32)), [2], 1e-6)


def test_the_power_can_follow_the_momentum():
    momentum = optax.trace(0.44, nesterov=True)  # Its first update is 1.44 g.
    assert_allclose(first_update(momentum, POWER), [3.6, -4.8], 1e-6)
