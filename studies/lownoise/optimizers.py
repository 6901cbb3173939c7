"""The optimizers compared. A name lists the links of its chain."""

from functools import partial
from typing import Any

import optax

import powergrad_optax as pg
from studies.links import Factory, Transformation, normalise, with_norm


def only_shape(H: Any) -> Transformation:
    """The direction of the power gradient, at the length of the gradient."""
    return optax.stateless(
        lambda g, params: with_norm(pg.signed_power(g, H), optax.tree.norm(g))
    )


def only_size(H: Any) -> Transformation:
    """The direction of the gradient, at the length of the power gradient."""
    return optax.stateless(
        lambda g, params: with_norm(g, optax.tree.norm(pg.signed_power(g, H)))
    )


def adam(*before: Transformation, **settings: Any) -> Factory:
    """One vector for all the parameters is the same arithmetic in fewer kernels."""
    return lambda learning_rate: optax.flatten(
        optax.chain(*before, optax.adam(learning_rate, **settings))
    )


ADAM, RECIPE = "adam b1=0.9 b2=0.999", "H=0.75 > adam b1=0.9 b2=0.99"
# The recipe is `pg.h_adam(schedule, H=0.75)`. Then come that without the power, and the
# two that `trial` adds with `rivals=True`.
ADAMS = {
    ADAM: adam(),
    RECIPE: adam(pg.power_gradient(0.75), b2=0.99),
    "adam b1=0.9 b2=0.99": adam(b2=0.99),
    "adam b1=0.95 b2=0.95": adam(b1=0.95, b2=0.95),
    "normalise > nadam b1=0.95 b2=0.99": adam(
        normalise(), b1=0.95, b2=0.99, nesterov=True
    ),
}
WITH_MUON = ADAMS | {"muon b1=0.95": partial(optax.contrib.muon, adam_b2=0.99)}
# The power before default Adam, each half of what it does, and no power at all.
CAUSES = {
    ADAM: adam(),
    f"H=0.5 > {ADAM}": adam(pg.power_gradient(0.5)),
    f"shape=0.5 > {ADAM}": adam(only_shape(0.5)),
    f"size=0.5 > {ADAM}": adam(only_size(0.5)),
    f"normalise > {ADAM}": adam(normalise()),
}
