"""Optimizers by name, such as "H=0.5 > adam b1=0.97": the links of a chain."""

import functools
from collections.abc import Callable
from typing import Any

import optax

import powergrad_optax as pg
from studies.links import normalise, with_norm

ADAM = "adam b1=0.9 b2=0.999"
# The recipe is `pg.h_adam(schedule, H=0.75)`, and PLAIN is that without the power.
PLAIN = "adam b1=0.9 b2=0.99"
RECIPE = f"H=0.75 > {PLAIN}"
# The two that `trial` adds with `rivals=True`.
SHORT_MEMORY = "adam b1=0.95 b2=0.95"
NORMALISED = "normalise > nadam b1=0.95 b2=0.99"
MUON = "muon b1=0.95"
# The power before default Adam, each half of what it does, and no power at all.
CAUSES = [f"{x} > {ADAM}" for x in ("H=0.5", "shape=0.5", "size=0.5", "normalise")]


def only_shape(H: Any) -> optax.GradientTransformation:
    """The direction of the power gradient, at the length of the gradient."""
    return optax.stateless(
        lambda g, params: with_norm(pg.signed_power(g, H), optax.tree.norm(g))
    )


def only_size(H: Any) -> optax.GradientTransformation:
    """The direction of the gradient, at the length of the power gradient."""
    return optax.stateless(
        lambda g, params: with_norm(g, optax.tree.norm(pg.signed_power(g, H)))
    )


_LINKS: dict[str, Callable[..., optax.GradientTransformation]] = {
    "H": lambda H: pg.power_gradient(H),
    "shape": lambda shape: only_shape(shape),
    "size": lambda size: only_size(size),
    "normalise": normalise,
    "adam": optax.scale_by_adam,
    "nadam": functools.partial(optax.scale_by_adam, nesterov=True),
}


def build(name: str, learning_rate: Any) -> optax.GradientTransformation:
    links = []
    for link in name.split(" > "):
        words = [word.partition("=") for word in link.split()]
        settings = {key: float(value) for key, _, value in words if value}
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
