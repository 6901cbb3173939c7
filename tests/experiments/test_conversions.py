"""Inputs that mean something else once they are arrays in JAX's own precision."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from tests.experiments.common import bowl, one_step
from tests.experiments.trials import X, Y, small_trial

DOUBLES = np.ones((2, 2))


def noisy(p):
    return bowl(p - jax.jit(lambda: jax.random.normal(jax.random.key(3), (2,)))())


def counted(p):
    return bowl(p - jax.random.randint(jax.random.key(3), (2,), 0, 100))


@pytest.mark.parametrize("objective", [noisy, counted])
def test_float64_starts_warn_if_they_change_the_random_numbers(objective):
    with pytest.warns(UserWarning, match="x64.*other random numbers") as seen:
        one_step(objective, starts=DOUBLES)
    assert seen[0].filename.endswith("common.py")


def test_nothing_warns_where_a_plain_loop_would_agree():
    def single(p):
        return bowl(p - jax.random.normal(jax.random.key(3), (2,), jnp.float32))

    with warnings.catch_warnings(action="error"):
        one_step(single, starts=DOUBLES)
        one_step(noisy, starts=np.float32(DOUBLES))
        one_step(lambda p, x: bowl(p - x), args=pd.Series([1.0, 2.0]))
        with jax.enable_x64(True):
            one_step(noisy, starts=DOUBLES)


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
        (lambda: pd.DataFrame(DOUBLES), "data frame"),
        (lambda: pd.Series([1.0, 1.0], [1, 0]), "Series"),
        (lambda: np.matrix(DOUBLES), "np.matrix"),
    ],
)
def test_a_table_in_args_is_an_array_and_says_so(make, name):
    with pytest.warns(UserWarning, match=rf"args\[0\]\['x'\] is .*{name}"):
        point = one_step(lambda p, a: bowl(p - a["x"][0]), args={"x": make()})
    assert (point == 1).all()


@pytest.mark.filterwarnings("ignore:.*is a data frame")
def test_an_error_from_a_data_frame_names_it():
    frame = pd.DataFrame({"t": [1.0, 2.0]})
    with pytest.raises(ValueError, match=r"args\[0\] is a data frame"):
        one_step(lambda p, table: bowl(p - table["t"]), args=frame)
    with pytest.raises((TypeError, ValueError), match=r"data\[0\] is a data frame"):
        small_trial(loss=lambda p, b, key: b[0]["t"].sum(), data=(pd.DataFrame(X), Y))
