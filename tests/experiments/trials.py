"""What the tests of `trial` share: a small problem, and a plain loop."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import xarray as xr

from powergrad_optax import experiments

FIXTURES = Path(__file__).parents[1] / "fixtures" / "trials"
X = np.sin(np.arange(46.0) ** 2).reshape(23, 2) * [1, 0.1]
Y = X @ [1.0, -20.0] + 0.1 * np.cos(np.arange(23.0) ** 2)


def misfit(params, batch, key):
    x, y = batch
    return jnp.mean((x @ params["w"] - y) ** 2)


def zeros(key):
    return {"w": jnp.zeros(2)}


def constant(rate, steps):
    return optax.constant_schedule(rate)


def small_trial(**changes):
    """A badly scaled least squares, on which Adam beats SGD."""
    arguments = {
        "loss": misfit,
        "init": zeros,
        "steps": 60,
        "data": (X, Y),
        "batch_size": 8,
        "optimizers": {"sgd": optax.sgd, "adam": optax.adam},
    }
    return experiments.trial(**arguments | changes)


def fixture_trial(checkpoint, **options):
    """The call that wrote tests/fixtures/trials. It must never change."""
    rows = np.arange(24.0)
    return experiments.trial(
        lambda w, batch, key: jnp.mean((batch[0] @ w - batch[1]) ** 2),
        lambda key: jax.random.uniform(key, (2,)),
        100,
        data=(
            np.stack([rows % 5 - 2, (rows % 3 - 1) / 64], 1),
            rows % 3 - 1 + rows % 2 / 4,
        ),
        batch_size=8,
        metrics=lambda w: {"weight": w[1]},
        optimizers={"sgd": optax.sgd, "adam": optax.adam},
        seeds=3,
        checkpoint=checkpoint,
        **options,
    )


def assert_same_trial(a, b):
    xr.testing.assert_identical(*(x.drop_vars("seconds_per_step") for x in (a, b)))


def randomness(index, steps, rows=0, size=None, seed=0):
    """The key for `init`, and each step's rows and key, as docs/trial.md gives them."""
    a, b, c = np.random.SeedSequence(seed, spawn_key=(1, index)).generate_state(3)
    generator, order, batches = np.random.RandomState(c), np.arange(rows), []
    while size and len(batches) < steps:
        generator.shuffle(order)
        batches += [order[i : i + size].copy() for i in range(0, rows - size + 1, size)]
    keys = [jax.random.fold_in(jax.random.key(b), t) for t in range(steps)]
    return jax.random.key(a), list(
        zip(batches or [slice(None)] * steps, keys, strict=False)
    )


def plain_loop(loss, params, tx, inputs):
    """The parameters, state and losses after a step for each (batch, key)."""
    tx = optax.with_extra_args_support(tx)

    @jax.jit
    def step(params, state, batch, key):
        value, grad = jax.value_and_grad(loss)(params, batch, key)
        grad = jax.tree.map(jnp.conj, grad)
        extra = {
            "value": value,
            "grad": grad,
            "value_fn": lambda p: loss(p, batch, key),
        }
        updates, state = tx.update(grad, state, params, **extra)
        return optax.apply_updates(params, updates), state, value

    state, losses = tx.init(params), []
    for batch, key in inputs:
        params, state, value = step(params, state, batch, key)
        losses.append(float(value))
    return params, state, losses
