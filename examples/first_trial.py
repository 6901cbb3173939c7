"""Asks `trial` whether the power helps a small network to fit handwritten digits.

It judges the training loss. docs/trial.md shows how to judge held-out data instead,
and how to add rivals without the power.
"""

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits

from powergrad_optax import experiments

Pair = tuple[jax.Array, jax.Array]


def init(key: jax.Array) -> Pair:
    a, b = jax.random.split(key)
    return jax.random.normal(a, (64, 32)) / 8, jax.random.normal(b, (32, 10)) / 6


def loss(params: Pair, batch: Pair, key: jax.Array) -> jax.Array:
    logits = jnp.tanh(batch[0] @ params[0]) @ params[1]
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def main() -> None:
    print("Does the power help a small network to fit handwritten digits?", flush=True)
    x, y = load_digits(return_X_y=True)
    result = experiments.trial(loss, init, 400, data=(x / 16, y), batch_size=64)
    print(experiments.summary(result))


if __name__ == "__main__":
    main()
