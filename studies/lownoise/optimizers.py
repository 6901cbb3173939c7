"""Optimizers by name, such as "H=0.5 > adam b1=0.97": the links of a chain."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

import powergrad_optax as pg

ADAM = "adam b1=0.9 b2=0.999"
# The recipe is `pg.h_adam(schedule, H=0.75)`, and PLAIN is that without the power.
PLAIN = "adam b1=0.9 b2=0.99"
RECIPE = f"H=0.75 > {PLAIN}"
HALF = f"H=0.5 > {PLAIN}"
BEFORE_ADAM = f"H=0.5 > {ADAM}"
# The best of their kinds on the development problems.
ADAM_RIVALS = [
    PLAIN,
    "adam b1=0.9 b2=0.9",
    "adam b1=0.95 b2=0.95",
    "clip=0.1 > adam b1=0.95 b2=0.95",
]
MUON = "muon b1=0.95"

_LINKS: dict[str, Callable[..., optax.GradientTransformation]] = {
    "H": lambda H: pg.power_gradient(H),
    # From H0 to 1, or from 1 to H1, over the 1,000 steps of a short run.
    "H0": lambda H0: pg.power_gradient(optax.linear_schedule(H0, 1, 1000)),
    "H1": lambda H1: pg.power_gradient(optax.linear_schedule(1, H1, 1000)),
    "clip": lambda clip: optax.clip_by_global_norm(clip),
    "adam": optax.scale_by_adam,
    "nadam": functools.partial(optax.scale_by_adam, nesterov=True),
    "amsgrad": optax.scale_by_amsgrad,
    "nag": lambda b1: optax.trace(b1, nesterov=True),
    "rms": lambda b2: optax.scale_by_rms(b2, eps_in_sqrt=False, bias_correction=True),
}


def build(name: str, learning_rate: Any) -> optax.GradientTransformation:
    links = []
    for link in name.split(" > "):
        words = [word.partition("=") for word in link.split()]
        numbers = {key: float(value) for key, _, value in words if value}
        # `trial` takes a long array as data, so all settings of a chain compile once.
        array = jnp.asarray(np.resize(np.float32([*numbers.values()]), 32))
        settings = {key: array[i] for i, key in enumerate(numbers)}
        if words[0][0] == "muon":  # It needs the matrices, and has its own rate.
            return optax.chain(*links, _muon(learning_rate, **settings))
        links.append(_LINKS[words[0][0]](**settings))
    # One vector for all the parameters is the same arithmetic in fewer kernels.
    return optax.flatten(
        optax.chain(*links, optax.scale_by_learning_rate(learning_rate))
    )


def _muon(learning_rate: Any, b1: Any) -> optax.GradientTransformation:
    return optax.contrib.muon(learning_rate, beta=b1, adam_b2=0.99)


def named(*names: str) -> dict[str, Callable[..., optax.GradientTransformation]]:
    return {name: functools.partial(build, name) for name in names}
