import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import powergrad_optax as pg
from tests.core.cases import run


@pytest.mark.parametrize(("H0", "b3"), [(0.5, 0.999), (0, 0.9), (1.5, 0.99), (0.2, 0)])
def test_follows_the_recurrence(H0, b3):
    want = [H0]
    for _ in range(5000):
        want.append(b3 * want[-1] + 1 - b3)
    counts = jnp.arange(5000)
    assert_allclose(pg.exponent_schedule(H0, b3)(counts), want[1:], atol=2e-7)
    traced = jax.jit(lambda H0, b3: pg.exponent_schedule(H0, b3)(counts))
    assert_allclose(traced(H0, b3), want[1:], atol=5e-6)


@pytest.mark.parametrize("inject", [False, True])
def test_reaches_one_with_bfloat16_parameters(inject):
    make = pg.scale_by_power_schedule
    if inject:
        make = optax.inject_hyperparams(make, hyperparam_dtype=jnp.float32)
    tx, g = make(), jnp.array([1e-30, -3, 1e30], jnp.bfloat16)
    _, state = run(tx, g, 20_000, loss=lambda p: 0 * p[0])
    np.testing.assert_array_equal(tx.update(g, state)[0], g)
    assert pg.exponent_schedule()(20_000) == 1


def test_stays_right_when_the_count_saturates():
    tx, top = pg.scale_by_power_schedule(), np.iinfo(np.int32).max
    g = jnp.array([0.3, -7])
    state = tx.init(g)._replace(count=jnp.int32(top - 1))
    for _ in range(3):
        updates, state = tx.update(g, state)
        np.testing.assert_array_equal(updates, g)
        assert state.count == top


def test_states():
    (count,) = jax.tree.leaves(pg.scale_by_power_schedule().init(jnp.ones(3)))
    assert (count.shape, count.dtype) == ((), jnp.int32)
    assert not jax.tree.leaves(pg.scale_by_power().init(jnp.ones(3)))
    assert not jax.tree.leaves(pg.power_gradient().init(jnp.ones(3)))


def test_any_optax_schedule_is_an_exponent():
    tx = pg.power_gradient(optax.linear_schedule(0, 1, 2))
    state = tx.init(None)
    for want in -1, -4, -16:
        update, state = tx.update(jnp.array(-16.0), state)
        assert update == want
