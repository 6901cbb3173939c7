"""`h_muon` and `power_step` in sweeps and trials, and the exponents of `h_soap`."""

import functools
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import powergrad_optax as pg
from powergrad_optax import experiments
from powergrad_optax.experiments._trial import optimizers
from tests.experiments import common, trials

NAMES = ["adam", "h-muon, H=0", "h-muon, H=-0.25", "h-muon, H=-0.5"]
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


@pytest.mark.parametrize(
    ("keywords", "more"),
    [({}, []), ({"b1": 0.5, "H": -0.5}, []), ({"H": -0.75}, ["h-muon, H=-0.75"])],
)
@pytest.mark.parametrize("kind", ["muon", "soap"])
def test_a_bare_factory_compares_its_exponents(kind, keywords, more):
    make = getattr(pg, f"h_{kind}")
    names = [name.replace("muon", kind) for name in NAMES + more]
    factory = functools.partial(make, **keywords) if keywords else make
    entries = pickle.loads(pickle.dumps(optimizers.read_entries(factory, False)))
    assert list(entries) == names
    assert entries["adam"].factory is optax.adam
    for name, H in zip(list(entries)[1:], [0, -0.25, -0.5, -0.75], strict=False):
        entry = entries[name]
        assert entry.factory.func is make
        assert entry.factory.keywords == keywords | {"H": H}
        assert entry.without_power == (names[1] if H else "")
        assert entry.code.startswith(f"pg.h_{kind}(") and f"H={H}" in entry.code
    assert len(optimizers.read_entries(factory, True)) == len(entries) + 2


@pytest.mark.parametrize(
    ("gain", "credit"),
    [
        (1, 'The power helps: "h-muon, H=-0.5" beats "h-muon, H=0"'),
        (0, "may not come from H"),
    ],
)
def test_the_power_must_beat_muon_and_not_only_adam(gain, credit):
    x = jnp.diag(jnp.array([1, 1, 1, 1 / 16]))

    def train(tx, seed):
        u = -np.diag(tx.update(x, tx.init(x))[0])
        is_adam = isinstance(tx.init(x)[0], optax.ScaleByAdamState)
        level = 4 if is_adam else (u[0] / u[3]) ** gain
        noise = np.random.default_rng(seed).lognormal(0, 0.01)
        return level * noise * (1 + math.log10(np.linalg.norm(u)) ** 2)

    result = experiments.trial_loop(
        train, 1, optimizers=pg.h_muon, schedule=lambda rate, _: rate, learning_rate=1
    )
    assert list(result["optimizer"].values) == NAMES
    assert credit in " ".join(experiments.summary(result).split())
