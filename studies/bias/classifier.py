"""A logistic regression for a rare class: who rates their own health as poor?"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import powergrad_optax as pg
from studies.links import Factory, behind
from studies.runner import Row

STEPS, LONG = 10_000, 40_000
BATCH_SIZES = 8, 32, 128, 512
ADAM = functools.partial(optax.adam, b2=0.99)
OPTIMIZERS = {
    "Adam": ADAM,
    **{f"H={H}": functools.partial(pg.h_adam, H=H) for H in (0.5, 0.75, 1.2)},
    "the sign": behind(pg.power_gradient(0), ADAM),
    **{f"clipped at {x}": behind(optax.clip_by_global_norm(x), ADAM) for x in (1, 0.1)},
    "H=0.5 after the momentum": functools.partial(pg.power_step, H=0.5),
}

Examples = tuple[np.ndarray, np.ndarray]


def load() -> Examples:
    """The RAND Health Insurance Experiment."""
    from statsmodels.datasets import randhie

    table = randhie.load_pandas().data
    labels = np.float32(table["hlthp"])
    # The other ratings of health would give the label away.
    features = table.drop(columns=["hlthg", "hlthf", "hlthp"])
    features = np.float32(features.assign(mdvis=np.log1p(table["mdvis"])))
    return (features - features.mean(0)) / features.std(0), labels


def loss(params: jax.Array, batch: Examples, key: Any = None) -> jax.Array:
    x, y = batch
    return optax.sigmoid_binary_cross_entropy(x @ params[1:] + params[0], y).mean()


def frequency(params: jax.Array, examples: Examples) -> jax.Array:
    """Predicted ÷ true, which is exactly 1 at the minimum of the loss."""
    x, y = examples
    return jax.nn.sigmoid(x @ params[1:] + params[0]).mean() / y.mean()


def arguments(examples: Examples) -> dict[str, Any]:
    """For `trial`.

    No rows are held out: the class's share among them would differ by chance, and
    reward whichever bias points that way.
    """
    return {
        "loss": loss,
        "init": lambda key: jnp.zeros(1 + examples[0].shape[1]),
        "steps": STEPS,
        "data": examples,
        "evaluate": lambda params: loss(params, examples),
        "metrics": lambda params: {"frequency": frequency(params, examples)},
        "optimizers": OPTIMIZERS,
    }


def settle(factory: Factory, examples: Examples, size: int, steps: int) -> Row:
    """The mean of five runs that arrive. A tuned rate may stop short of the bias."""
    tx = factory(optax.linear_schedule(0.03, 0, steps))
    x, y = map(jnp.asarray, examples)

    def step(carry: Any, key: jax.Array) -> tuple[Any, None]:
        params, state = carry
        rows = jax.random.randint(key, (size,), 0, len(y))
        grad = jax.grad(loss)(params, (x[rows], y[rows]))
        updates, state = tx.update(grad, state, params)
        return (params + updates, state), None

    def run(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        start = jnp.zeros(1 + x.shape[1])
        keys = jax.random.split(key, steps)
        (params, _), _ = jax.lax.scan(step, (start, tx.init(start)), keys)
        return frequency(params, examples), loss(params, examples)

    found = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 5))
    return {"frequency": float(found[0].mean()), "value": float(found[1].mean())}
