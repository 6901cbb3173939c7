"""Weight decay is decoupled, and may have a mask or follow a schedule."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import powergrad_optax as pg
from tests.core.cases import AFTER_MOMENTUM, layer_params


@pytest.mark.parametrize("make", [pg.h_soap, pg.power_step])
@pytest.mark.parametrize(
    ("mask", "decays"),
    [
        (None, [1, 1]),
        ({"w": True, "b": False, "frozen": True}, [1, 0]),
        ({"w": False, "b": True, "frozen": [True, False]}, [0, 1]),
        (lambda params: jax.tree.map(lambda p: p.ndim > 1, params), [1, 0]),
    ],
)
def test_weight_decay_is_decoupled_and_masked(make, mask, decays):
    params = {"w": 2 * jnp.eye(3), "b": jnp.arange(3.0), "frozen": [jnp.eye(2)] * 2}
    grads = optax.tree.ones_like(params) | {"frozen": None}
    tx, plain = make(0.5, weight_decay=0.1, mask=mask), make(0.5)
    state = tx.init(params)
    for _ in range(2):
        without, _ = plain.update(grads, state)
        got, state = tx.update(grads, state, params)
        assert got["frozen"] is None
        for name, on in zip("wb", decays, strict=True):
            assert_allclose(got[name], without[name] - on * params[name] / 20, 1e-5)


@pytest.mark.parametrize("name", AFTER_MOMENTUM)
def test_weight_decay_may_be_a_schedule(name):
    tx = getattr(pg, name)(0.1, weight_decay=optax.linear_schedule(0.4, 0, 2))
    params, update = layer_params()["w"], jax.jit(tx.update)
    state = tx.init(params)
    for decay in 0.4, 0.2, 0:
        updates, state = update(0 * params, state, params)
        assert_allclose(updates, -0.1 * decay * params, atol=1e-7)


def test_a_small_decay_of_float16_parameters_does_not_underflow():
    tx, params = pg.power_step(1e4, weight_decay=1e-8), np.ones(2, np.float16)
    updates, _ = tx.update(0 * params, tx.init(params), params)
    assert_allclose(updates, -1e-4, rtol=1e-2)
