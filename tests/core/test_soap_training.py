"""Ordinary fits on which a negative H, or SOAP itself, can stall or leap."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import powergrad_optax as pg
from tests.core.test_soap import normal, soap, steps


def fit(grad, first, rate, count, **keywords):
    """The last point, and the longest move of one entry, in units of the rate."""
    tx = pg.h_soap(optax.linear_schedule(rate, 0, count), **keywords)

    def step(carry, key):
        updates, state = tx.update(grad(carry[0], key), carry[1])
        return (carry[0] + updates, state), abs(updates).max()

    keys = jax.random.split(jax.random.key(1), count)
    (last, _), moves = jax.lax.scan(step, (first, tx.init(first)), keys)
    return last, moves.max() / rate


@pytest.mark.parametrize(("shape", "rate"), [((100,), 0.05), ((24, 12), 0.02)])
def test_least_squares_at_a_rate_that_suits_soap(shape, rate):
    x, best = np.float32(normal(400, shape[0])), np.float32(normal(*shape, seed=1))

    def loss(w, key=None):
        return jnp.mean((x @ (w - best)) ** 2)

    first = jnp.zeros(shape)
    assert loss(fit(jax.grad(loss), first, rate, 1000)[0]) < 1e-6 * loss(first)


@pytest.mark.parametrize("rows", [500, 1500])  # Only the first has a basis for them.
@pytest.mark.parametrize(("H", "left"), [(0, 0.02), (-0.5, 0.2)])
def test_an_embedding_whose_rows_are_seldom_used(rows, H, left):
    best = jnp.float32(normal(rows, 6))

    def loss(table, key):
        some = jax.random.randint(key, (20,), 0, rows)
        return jnp.mean((table[some] - best[some]) ** 2)

    last, longest = fit(jax.grad(loss), 0 * best, 0.04, 2000, H=H)
    assert jnp.mean((last - best) ** 2) < left and longest < 10


@pytest.mark.parametrize(("b1", "b2"), [(0.99, 0.95), (0.999, 0.5), (0.9, 0)])
@pytest.mark.parametrize("later", [0, 1e-6])
def test_no_decays_let_a_step_outgrow_its_bound(b1, b2, later):
    """|m| ≤ √w, and (1 - b2)·g² ≤ w. H = 0 keeps that bound on each direction."""
    g = np.float32(normal(1500, 5, 3))
    g[60:] *= later
    bound = (b1 + (1 - b1) / np.sqrt(1 - b2)) * np.sqrt(15)
    for H, most in (0, bound), (-0.5, np.sqrt(2) * bound):
        got = steps(soap(H, b1=b1, b2=b2), g)
        assert np.linalg.norm(got, axis=(1, 2)).max() <= 1.001 * most
        assert got[60:].any() == bool(later)


@pytest.mark.parametrize(
    ("shape", "frozen"),
    [
        ((2,), np.s_[0]),
        ((7,), np.s_[2::3]),
        ((5, 6), np.s_[3]),
        ((5, 6), np.s_[:, :2]),
        ((3, 4, 5), np.s_[:, 1]),
        ((1100, 4), np.s_[7]),
    ],
)
def test_what_is_frozen_by_zeroing_its_gradient_stays_put(shape, frozen):
    first, best = (jnp.float32(normal(*shape, seed=seed)) for seed in (0, 1))

    def grad(x, key):
        return ((x - best) ** 3 + x - best).at[frozen].set(0)

    last, _ = fit(grad, first, 0.1, 600)
    assert (last[frozen] == first[frozen]).all()
    assert abs(last - best).at[frozen].set(0).max() < 0.01


def test_a_frozen_coefficient_learns_once_it_is_set_free():
    g = np.float32(1 + normal(60, 5) / 10)
    g[:25, 2] = 0
    got = steps(soap(), g)[:, 2]
    assert not got[:25].any() and got[25:].all() and got[25:].sum() > 1


def test_scale_by_soap_is_h_soap_without_its_rate():
    g = jnp.asarray(normal(14, 2, 4, 4), jnp.bfloat16)
    axes = optax.contrib.MuonDimensionNumbers(1, 2)
    others = {"b1": 0.8, "b2": 0.9, "nesterov": False, "precondition_frequency": 3}
    for keywords in {}, others | {"matrices": axes, "H": 0.2}, {"max_precond_dim": 3}:
        ours = optax.chain(pg.scale_by_soap(**keywords))
        make = functools.partial(pg.h_soap, -1.0, **keywords)
        assert (steps(ours, g) == steps(make(), g)).all()
