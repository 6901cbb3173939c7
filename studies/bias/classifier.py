"""A logistic regression for a rare class: who rates their own health as poor?"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import powergrad_optax as pg
from studies import search
from studies.links import Factory, behind
from studies.lownoise.models import standardise
from studies.runner import Workload

STEPS, LONG = 10_000, 40_000
POOR = 3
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


def load_ratings() -> Examples:
    """The RAND Health Insurance Experiment. The ratings run from excellent to poor."""
    from statsmodels.datasets import randhie

    table, ratings = randhie.load_pandas().data, ["hlthg", "hlthf", "hlthp"]
    features = table.drop(columns=ratings).assign(mdvis=np.log1p(table["mdvis"]))
    return standardise(np.float32(features)), np.int32(table[ratings] @ [1, 2, POOR])


def load() -> Examples:
    features, ratings = load_ratings()
    return features, np.float32(ratings == POOR)


def loss(params: jax.Array, batch: Examples, key: Any = None) -> jax.Array:
    x, y = batch
    return optax.sigmoid_binary_cross_entropy(x @ params[1:] + params[0], y).mean()


def frequency(params: jax.Array, examples: Examples) -> jax.Array:
    """Predicted ÷ true, which is exactly 1 at the minimum of the loss."""
    x, y = examples
    return jax.nn.sigmoid(x @ params[1:] + params[0]).mean() / y.mean()


def to_workload(examples: Examples, batch_size: int) -> Workload:
    """No rows are held out.

    The class's share among them would differ by chance, and reward whichever bias
    points that way.
    """
    return Workload(
        loss,
        lambda key: jnp.zeros(1 + examples[0].shape[1]),
        STEPS,
        examples,
        batch_size,
        lambda params: loss(params, examples),
        lambda params: {"frequency": frequency(params, examples)},
    )


def to_frequency(examples: Examples, batch_size: int, steps: int) -> Workload:
    evaluate = functools.partial(frequency, examples=examples)
    return to_workload(examples, batch_size)._replace(steps=steps, evaluate=evaluate)


def settle(workload: Workload, factory: Factory) -> list[float]:
    """Five runs at one high rate, since a tuned one may stop short of the bias."""
    train = search.trainer(workload, factory)
    return [train({"rate": 0.03}, seed) for seed in range(5)]
