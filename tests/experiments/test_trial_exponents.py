"""A trial of `h_muon` or `h_soap` alone compares its exponents."""

import functools
import math
import pickle

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import powergrad_optax as pg
from powergrad_optax import experiments
from powergrad_optax.experiments._trial import optimizers

NAMES = ["adam", "h-muon, H=0", "h-muon, H=-0.25", "h-muon, H=-0.5"]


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


@pytest.mark.parametrize("make", [pg.h_muon, pg.h_soap])
def test_the_line_to_paste_names_the_optimizer_its_H_and_its_matrices(make):
    params = list(np.float32(np.random.default_rng(0).normal(size=(2, 2, 4, 4))))
    matrices = pg.find_matrices(
        lambda p, x: x @ p[0] @ p[1], params, np.ones((2, 1, 4))
    )
    factory = functools.partial(make, matrices=matrices, weight_decay=0.1)
    entries = pickle.loads(pickle.dumps(optimizers.read_entries(factory, False)))
    for H, entry in zip([0, -0.25, -0.5], list(entries.values())[1:], strict=True):
        code = optimizers.write_code(entry, 0.5, 10, optimizers.default_schedule)
        assert code == (
            f"pg.{make.__name__}(learning_rate=optax.linear_schedule(0.5, 0, 10),"
            f" matrices=matrices, weight_decay=0.1, H={H})"
        )
        assert entry.factory.keywords["matrices"](params) == matrices(params)
