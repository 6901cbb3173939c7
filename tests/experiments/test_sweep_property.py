"""Seeded sweeps of random problems, in random layouts, against a plain loop."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import powergrad_optax as pg
from powergrad_optax.experiments import sweep
from tests.experiments.common import assert_matches, bowl, plain_loop

TERMS = [
    lambda x, data: bowl(x - data[0]),
    lambda x, data: jnp.log(jnp.cosh(x - data[-1])).sum(),
    lambda x, data: jnp.mean((x[0] * data - x[-1]) ** 2),
    lambda x, data: bowl(x[1:] - x[:-1] ** 2) / 10,
    lambda x, data: jax.nn.softplus(x @ x / 4),
    lambda x, data: bowl(jnp.sort(x) - 1) / 3,
]
FACTORIES = [
    functools.partial(pg.h_nag, H=0.75, momentum=0.5),
    pg.h_amsgrad,
    optax.lamb,
    lambda learning_rate: optax.chain(
        optax.clip_by_block_rms(0.5), optax.sgd(learning_rate)
    ),
    lambda learning_rate: optax.MultiSteps(optax.adam(learning_rate), 3),
    lambda learning_rate: optax.flatten(pg.h_nag(learning_rate, 1.0, 0.8)),
    optax.contrib.schedule_free_sgd,
    lambda learning_rate: optax.inject_hyperparams(pg.ht_adam)(learning_rate),
]


@pytest.mark.parametrize("seed", range(len(FACTORIES)))
def test_a_random_sweep_equals_a_plain_loop(x64, seed):
    rng = np.random.default_rng(seed)
    terms = [TERMS[0], TERMS[rng.integers(1, len(TERMS))]]
    count, steps, size = rng.integers(2, 9), rng.integers(20, 60), rng.choice([1, 2, 6])
    data = rng.uniform(0.5, 1.5, rng.choice([3, 40]))
    starts = {"a": rng.uniform(2, 3, (count, size)), "b": rng.uniform(2, 3, count)}

    def objective(p, data):
        return sum(term(jnp.append(p["a"], p["b"]), data) for term in terms)

    each = [jax.tree.map(lambda x, i=i: x[i], starts) for i in range(count)]
    loop = functools.partial(plain_loop, functools.partial(objective, data=data))
    factory, rate = FACTORIES[seed], rng.uniform(0.002, 0.01)
    # A target in the midst of the last values ends some runs and not the others.
    last = [value for _, value, _ in loop(factory(rate), each, steps, -np.inf)]
    target = float(np.quantile(last, 0.5)) * (1 + 1e-6)
    result = sweep(
        objective,
        {"a": factory},
        {"learning_rate": [3 * rate, rate]},
        starts,
        steps,
        target,
        args=(data,),
        record_at=rng.integers(steps + 1, size=3),
        stop_at_target=rng.random() < 0.5,
        chunk_size=rng.integers(1, 2 * count),
        threads=rng.integers(1, 4),
    ).isel(optimizer=0, learning_rate=1)
    assert set(result["outcome"].values) == {"converged", "out of steps"}
    assert_matches(result, loop(factory(rate), each, steps, target))
