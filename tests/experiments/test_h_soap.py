"""`h_soap` in sweeps and trials."""

import functools

import jax
import numpy as np
import pytest

import powergrad_optax as pg
from powergrad_optax import experiments
from tests.experiments import common, trials
from tests.experiments.test_trial_rate_in_state import optimizers_of

SOAP = functools.partial(pg.h_soap, precondition_frequency=3)


@pytest.mark.parametrize("devices", [1, pytest.param(2, marks=pytest.mark.cpu)])
def test_a_sweep_matches_a_plain_loop(x64, devices):
    mesh = jax.make_mesh((devices,), ("runs",), devices=jax.devices()[:devices])
    starts, grid = common.BEALE.sample(4), {"learning_rate": 0.1, "H": [-0.5, 0.0]}
    result = experiments.sweep(
        common.BEALE, {"a": SOAP}, grid, starts, 10, 1e-9, mesh=mesh
    )
    for H in grid["H"]:
        runs = common.plain_loop(common.BEALE.function, SOAP(0.1, H), starts, 10, 1e-9)
        common.assert_matches(result.sel(H=H).squeeze(), runs)


def test_a_trial_matches_a_plain_loop(x64):
    result = trials.small_trial(
        steps=12,
        optimizers={"a": SOAP},
        schedule=trials.constant,
        learning_rate=0.1,
        seeds=2,
        max_runs=7,
    )
    key, steps = trials.randomness(0, 12, 23, 8)
    inputs = [((trials.X[rows], trials.Y[rows]), key) for rows, key in steps]
    tx = SOAP(result["learning_rate"].item())
    params, *_ = trials.plain_loop(trials.misfit, trials.zeros(key), tx, inputs)
    # JAX may still hold float32 copies of the arrays themselves, from other tests.
    want = trials.misfit(params, (trials.X.copy(), trials.Y.copy()), None)
    np.testing.assert_allclose(result["value"][0, 0], want, rtol=1e-5)


@pytest.mark.parametrize("rate_in_state", [False, True])
def test_trial_loop_gives_its_loop_the_optimizer_itself(x64, rate_in_state):
    txs, rates = optimizers_of(
        SOAP, rate_in_state=rate_in_state, schedule=trials.constant
    )
    inputs = [((trials.X[i : i + 8], trials.Y[i : i + 8]), None) for i in range(6)]
    got, want = (
        trials.plain_loop(trials.misfit, trials.zeros(None), tx, inputs)[0]["w"]
        for tx in (txs[1], SOAP(rates[1]))
    )
    assert np.all(want)
    np.testing.assert_allclose(got, want, rtol=1e-6)
