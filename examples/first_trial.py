"""Asks `trial` whether `h_muon` helps a small network to read handwritten digits.

It judges the loss on digits that no run has trained on. docs/trial.md explains it.
"""

import functools

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits

import powergrad_optax as pg
from powergrad_optax import experiments

Pair = tuple[jax.Array, jax.Array]


def init(key: jax.Array) -> Pair:
    a, b = jax.random.split(key)
    return jax.random.normal(a, (64, 32)) / 8, jax.random.normal(b, (32, 10)) / 6


def apply(params: Pair, x: jax.Array) -> jax.Array:
    return jnp.tanh(x @ params[0]) @ params[1]


def loss(params: Pair, batch: Pair, key: jax.Array | None) -> jax.Array:
    logits = apply(params, batch[0])
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def main() -> None:
    print("Does h_muon lower a small network's loss on held-out digits?", flush=True)
    x, y = load_digits(return_X_y=True)
    seen, held_out = (x[:1400] / 16, y[:1400]), (x[1400:] / 16, y[1400:])
    # The forward pass shows which layer gives the outputs. That one gets Adam's step.
    matrices = pg.find_matrices(apply, init(jax.random.key(0)), x)
    result = experiments.trial(
        loss,
        init,
        400,
        data=seen,
        batch_size=64,
        evaluate=lambda params: loss(params, held_out, None),
        optimizers=functools.partial(pg.h_muon, matrices=matrices),
    )
    print(experiments.summary(result))


if __name__ == "__main__":
    main()
