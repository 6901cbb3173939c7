"""`h_muon` and `power_step` in sweeps and trials."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import powergrad_optax as pg
from powergrad_optax import experiments
from tests.experiments import common, trials

TARGET = np.sin(np.arange(20.0) ** 2).reshape(4, 5) * [[10], [3], [1], [0.3]]


@pytest.mark.parametrize(
    "factory",
    [pg.h_muon, functools.partial(pg.h_muon, momentum_dtype=jnp.int8), pg.power_step],
)
def test_a_sweep_matches_a_plain_loop(x64, factory):
    def objective(p):
        return jnp.sum((p["kernel"] + p["bias"] - TARGET) ** 2)

    rng = np.random.default_rng(0)
    starts = {"kernel": rng.normal(size=(3, 4, 5)), "bias": rng.normal(size=(3, 5))}
    grid = {"learning_rate": 0.1, "H": [0.0, 0.5]}
    result = experiments.sweep(objective, {"a": factory}, grid, starts, 10, 1e-9)
    each = [jax.tree.map(lambda x, i=i: x[i], starts) for i in range(3)]
    for H in grid["H"]:
        runs = common.plain_loop(objective, factory(0.1, H), each, 10, 1e-9)
        common.assert_matches(result.sel(H=H).squeeze(), runs)


def test_a_trial_reads_a_model_as_a_plain_loop_does():
    """A kernel that only its bias explains, beside a leaf that only its name does."""

    def init(key):
        kernel, embedding = jax.random.normal(key, (2, 2, 4, 5))
        arrays = {"kernel": kernel, "bias": jnp.zeros((2, 5)), "embedding": embedding}
        return nnx.Dict({name: nnx.Param(x) for name, x in arrays.items()})

    def loss(model, batch, key):
        product = model["kernel"][...] * model["embedding"][...]
        return jnp.mean((product + model["bias"][...][:, None] - TARGET) ** 2)

    result = experiments.trial(
        loss,
        init,
        10,
        optimizers={"a": pg.h_muon},
        schedule=trials.constant,
        learning_rate=0.1,
        seeds=2,
        max_runs=7,
    )
    key, steps = trials.randomness(0, 10)
    params = nnx.to_pure_dict(nnx.state(init(key)))
    tx = pg.h_muon(result["learning_rate"].item())
    params, *_ = trials.plain_loop(loss, params, tx, [(None, key) for _, key in steps])
    np.testing.assert_allclose(
        result["value"][0, 0], loss(params, None, None), rtol=1e-3
    )
