"""Half precision loses no steps."""

import chex
import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import powergrad_optax as pg
from tests.core.cases import AFTER_MOMENTUM, OPTIMIZERS, layer_params

NAMES = [*OPTIMIZERS, *AFTER_MOMENTUM]
ADAMS = [pg.h_adam, pg.ht_adam, pg.h_amsgrad]


def last_update(tx, grads, params, steps):
    def step(state, _):
        return tx.update(grads, state, params)[::-1]

    return jax.lax.scan(step, tx.init(params), length=steps)[1][-1]


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_gets_the_steps_of_float32(name, dtype):
    tx, g = getattr(pg, name)(1e-3), jnp.array([1, 0.3, 0.02, 0], dtype)
    wide = g.astype("f")
    got, want = last_update(tx, g, g, 1000), last_update(tx, wide, wide, 1000)
    chex.assert_trees_all_equal(got, want.astype(dtype), strict=True)


@pytest.mark.parametrize("name", NAMES)
def test_an_update_is_as_wide_as_its_gradient_or_its_parameter(name):
    tx, wide = getattr(pg, name)(1e-9), layer_params()["w"]
    half = wide.astype(jnp.float16)
    want = last_update(tx, half.astype("f"), wide, 2)
    assert want.any()
    for grads, params in (half, wide), (half.astype("f"), half):
        got = last_update(tx, grads, params, 2)
        assert got.dtype == jnp.float32
        assert_allclose(got, want, rtol=1e-4)
    assert jax.eval_shape(tx.update, half, tx.init(wide))[0].dtype == jnp.float16


def test_the_parameters_may_be_another_kind_of_tree():
    tx, grads = pg.h_gd(0.1), (jnp.ones(2, jnp.float16), jnp.ones(2, jnp.float16))
    updates, _ = tx.update(grads, tx.init(grads), [jnp.ones(2), None, "text"])
    assert [u.dtype for u in updates] == [jnp.float32, jnp.float16]


@pytest.mark.parametrize("make", ADAMS)
def test_mu_dtype_narrows_only_the_first_moment(make):
    tx, params = make(0.1, mu_dtype=jnp.bfloat16), layer_params(jnp.float16)
    first = tx.init(params)
    _, state = tx.update(params | {"b": None}, first)
    chex.assert_trees_all_equal_dtypes(first, state)
    assert (state[1].mu["b"].dtype, state[1].nu["b"].dtype) == ("bfloat16", "float32")


@pytest.mark.parametrize(
    ("name", "knob"),
    [
        *(("ht_adam", knob) for knob in ("b1", "b2", "b3", "eps")),
        *((name, "momentum") for name in ("h_nag", "h_muon", "power_step")),
        *((name, "b2") for name in ("h_amsgrad", "h_muon", "h_soap")),
    ],
)
def test_a_knob_in_half_precision_is_refused(name, knob):
    def build(value):
        getattr(pg, name)(0.1, **{knob: value})

    for call in build, jax.jit(build):
        with pytest.raises(ValueError, match=f"^{knob} .*hyperparam_dtype"):
            call(jnp.bfloat16(0.5))
