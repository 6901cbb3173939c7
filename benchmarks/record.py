"""Trains real models at many rates and seeds, for `benchmarks.advice` to replay.

Run as `python -m benchmarks.record [model ...]`. Each file in `recordings/` holds
`value[optimizer, rate, seed]`, and `decades[optimizer, rate]`, the rates' logarithms.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

import powergrad_optax as pg
from benchmarks import timing
from powergrad_optax.experiments._trial.optimizers import default_schedule
from studies.lownoise import workloads
from studies.lownoise.models import glorot, mlp, standardise
from studies.runner import Workload

FOLDER = Path(__file__).with_name("recordings")
STEPS, SEEDS = 300, 48
OPTIMIZERS = {
    "adam": optax.adam,
    "adam, b1=b2=0.95": functools.partial(optax.adam, b1=0.95, b2=0.95),
    "h-adam, H=0.75": functools.partial(pg.h_adam, H=0.75),
    "momentum": functools.partial(optax.sgd, momentum=0.9),
}
# In decades from the best rate: dense around it, and sparse further out.
OFFSETS = np.hstack([-3, -2, -1.5, -1, np.arange(-12, 13) / 16, 1, 1.5, 2, 3])


def classifier() -> Workload:
    """A ReLU network on batches of the digits, judged on its held-out log loss."""
    x, y = datasets.load_digits(return_X_y=True)
    order = np.random.RandomState(0).permutation(len(y))
    x, y = jnp.asarray(x[order] / 16), jnp.asarray(y[order])

    def log_loss(params: Any, rows: Any) -> jax.Array:
        logits = mlp(params, x[rows], jax.nn.relu)
        return optax.softmax_cross_entropy_with_integer_labels(logits, y[rows]).mean()

    return Workload(
        lambda params, _, key: log_loss(params, jax.random.randint(key, 32, 0, 1400)),
        glorot(64, 32, 10),
        STEPS,
        data=None,
        evaluate=lambda params: log_loss(params, slice(1400, None)),
    )


def density() -> Workload:
    """A network that predicts a mean and a width. Its loss ends below zero."""
    x = standardise(datasets.load_iris().data)

    def loss(params: Any, x: Any, key: Any) -> jax.Array:
        mean, log_width = mlp(params, x[:, :3]).T
        return jnp.mean(log_width + ((x[:, 3] - mean) * jnp.exp(-log_width)) ** 2 / 2)

    return Workload(loss, glorot(3, 16, 2), STEPS, x)


MODELS = {
    "classifier": classifier,
    "density": density,
    "ode": workloads.ode,
    "table": workloads.table,
}


def draw_layers(model: Workload, key: jax.Array) -> Any:
    """As `glorot`, but the recordings' seeds also spend a row of draws on each bias."""
    shapes = [kernel.shape for kernel, _ in jax.eval_shape(model.init, key)]
    ends = np.cumsum([(m + 1) * n for m, n in shapes])
    parts = jnp.split(jax.random.uniform(key, (ends[-1],), minval=-1), ends[:-1])
    return [
        ((6 / (m + n)) ** 0.5 * x[: m * n].reshape(m, n), jnp.zeros(n))
        for x, (m, n) in zip(parts, shapes, strict=True)
    ]


def train(model: Workload, factory: Callable[..., Any], rate: Any, seed: Any) -> Any:
    tx = factory(default_schedule(rate, STEPS))
    first, rest = jax.random.split(jax.random.key(seed))

    def step(carry: Any, key: jax.Array) -> Any:
        params, state = carry
        grads = jax.grad(model.loss)(params, model.data, key)
        updates, state = tx.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), None

    params = draw_layers(model, first)
    keys = jax.random.split(rest, STEPS)
    (params, _), _ = jax.lax.scan(step, (params, tx.init(params)), keys)
    if model.evaluate is None:
        return model.loss(params, model.data, first)
    return model.evaluate(params)


def record_optimizer(model: Workload, factory: Callable[..., Any]) -> tuple[Any, Any]:
    """Its decades and its values, around the best of a coarse grid."""
    run = jax.jit(functools.partial(train, model, factory))

    def table(decades: np.ndarray, seeds: range) -> np.ndarray:
        values = np.float32([[run(10.0**x, s) for s in seeds] for x in decades])
        return np.where(np.isfinite(values), values, np.inf)

    coarse = np.arange(-16, 5) / 4
    best = coarse[table(coarse, range(SEEDS, SEEDS + 6)).mean(1).argmin()]
    return best + OFFSETS, table(best + OFFSETS, range(SEEDS))


def record(name: str) -> None:
    model = MODELS[name]()
    rows = [record_optimizer(model, factory) for factory in OPTIMIZERS.values()]
    decades, values = zip(*rows, strict=True)
    np.savez_compressed(
        FOLDER / name, optimizer=list(OPTIMIZERS), decades=decades, value=values
    )


if __name__ == "__main__":
    timing.main({name: functools.partial(record, name) for name in MODELS})
