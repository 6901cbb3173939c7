"""The optimizers that the paper compares."""

import functools
from collections.abc import Callable
from typing import Any

import optax

import powergrad_optax as pg

Factory = Callable[..., optax.GradientTransformation]

# In the order of the rows of the paper's third figure.
PAPER: dict[str, Factory] = {
    "nag": functools.partial(pg.h_nag, H=1),
    "h-nag": pg.h_nag,
    "amsgrad": functools.partial(pg.h_amsgrad, H=1),
    "h-amsgrad": pg.h_amsgrad,
    "adam": functools.partial(pg.h_adam, H=1),
    "h-adam": pg.h_adam,
    "h(t)-adam": pg.ht_adam,
}


def powered(factory: Factory, learning_rate: Any, H: Any = 0.5) -> Any:
    return optax.chain(pg.power_gradient(H), factory(learning_rate))


# The usual AMSGrad keeps a running maximum, so the claims are judged for it as well.
METHODS: dict[str, Factory] = PAPER | {
    "optax.amsgrad": optax.amsgrad,
    "h-optax.amsgrad": functools.partial(powered, optax.amsgrad),
}
