"""What the tests of `trial_loop` share: made-up optimizers, and a loop for them."""

import math

import numpy as np

from powergrad_optax import experiments


def arm(level):
    return lambda learning_rate: (level, learning_rate)


def bowl(tx, seed):
    level, rate = tx
    noise = np.random.default_rng([seed, level]).lognormal(0, 0.05)
    return level * (1 + math.log10(rate / 0.02) ** 2) * noise if rate < 0.5 else np.nan


def loop(train=bowl, **changes):
    """On made-up optimizers, of which the second is twice as good."""
    arguments = {
        "optimizers": {"a": arm(2), "b": arm(1)},
        "schedule": lambda rate, steps: rate,
    }
    return experiments.trial_loop(train, 100, **arguments | changes)


def watched(calls, train=bowl):
    def watch(tx, seed):
        calls.append((*tx, seed))
        return train(tx, seed)

    return watch
