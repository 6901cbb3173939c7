"""`h_soap` in sweeps and trials."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import powergrad_optax as pg
from powergrad_optax import experiments
from tests.experiments import common, trials

# A valley that lies across both axes, where a power of each number finds no help.
TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])
MIXING = TURN @ np.diag([1, 0.01]) @ TURN.T
SOAP = functools.partial(pg.h_soap, precondition_frequency=3)


def valley(p):
    return jnp.sum((MIXING @ (p - 1)) ** 2)


@pytest.mark.parametrize("devices", [1, 2])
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
    want = trials.misfit(params, (trials.X, trials.Y), None)
    np.testing.assert_allclose(result["value"][0, 0], want, rtol=1e-5)


def test_trial_loop_finds_that_it_beats_adam_in_a_slanted_valley():
    compiled = {}

    def train(tx, seed):
        def step(_, carry):
            updates, state = tx.update(jax.grad(valley)(carry[0]), carry[1])
            return carry[0] + updates, state

        def run(start, state):
            return valley(jax.lax.fori_loop(0, 100, step, (start, state))[0])

        start = jnp.asarray(np.random.default_rng(seed).normal(size=2), jnp.float32)
        state = tx.init(start)
        # The rate is in the state, so one program serves each optimizer.
        program = compiled.setdefault(jax.tree.structure(state), jax.jit(run))
        return 1e-12 + float(program(start, state))

    result = experiments.trial_loop(
        train,
        100,
        optimizers={"adam": optax.adam, "soap": pg.h_soap},
        rate_in_state=True,
    )
    assert result["verdict"].sel(optimizer="soap") == "better"
