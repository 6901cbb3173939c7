"""Inputs that mean something else once they are arrays in JAX's own precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.experiments.common import bowl, one_step
from tests.experiments.trials import X, Y, assert_same_trial, small_trial

DOUBLES = np.ones((2, 2))


def noisy(p):
    return bowl(p - jax.jit(lambda: jax.random.normal(jax.random.key(3), (2,)))())


def counted(p):
    return bowl(p - jax.random.randint(jax.random.key(3), (2,), 0, 100))


def seeded(p):
    return bowl(p - jax.random.normal(jax.random.key(2**40 + 3), (2,), jnp.float32))


@pytest.mark.parametrize("objective", [noisy, counted, seeded])
def test_float64_starts_are_refused_if_they_change_the_random_numbers(objective):
    with pytest.raises(ValueError, match=r"x64.*other random numbers.*astype"):
        one_step(objective, starts=DOUBLES)


def test_random_numbers_that_a_plain_loop_would_draw_are_accepted():
    def draw(dtype=float):
        return [jax.random.normal(jax.random.key(3), (2,), dtype)] * 2

    def single(p):
        return bowl(p - draw(jnp.float32)[0])

    assert_allclose(one_step(single, starts=DOUBLES), draw(), rtol=1e-5)
    assert_allclose(one_step(noisy, starts=np.float32(DOUBLES)), draw(), rtol=1e-5)
    with jax.enable_x64(True):
        assert_allclose(one_step(noisy, starts=DOUBLES), draw())


def test_an_error_from_float64_starts_names_them():
    first = jnp.zeros(2)

    def simulated(p):
        return bowl(jax.lax.scan(lambda y, _: (y + p, None), first, length=2)[0])

    with pytest.raises(ValueError, match=r"starts are float64.*astype"):
        one_step(simulated, starts=DOUBLES)
    with pytest.raises(ValueError, match=r"real scalar, got float32 of shape \(2,\).$"):
        one_step(lambda p: p.astype("f"), starts=DOUBLES)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: pd.DataFrame(DOUBLES), "DataFrame"),
        (lambda: pd.Series([1.0, 1.0], [1, 0]), "Series"),
        (lambda: np.matrix(DOUBLES), "matrix"),
        (lambda: xr.DataArray(DOUBLES), "DataArray"),
    ],
)
def test_a_table_in_args_is_refused(make, name):
    def objective(p, tables):
        return bowl(p - tables["x"][0])

    with pytest.raises(TypeError, match=rf"args\[0\]\['x'\] is a {name}.*np.asarray"):
        one_step(objective, args={"x": make()})
    assert (one_step(objective, args={"x": np.asarray(make())}) == 1).all()


def test_a_trials_tables_are_arrays():
    data = pd.DataFrame(X), pd.Series(Y, np.arange(23)[::-1])
    assert_same_trial(small_trial(data=data), small_trial())
