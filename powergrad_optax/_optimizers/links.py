"""The links that the optimizers' chains share."""

import optax

from powergrad_optax import _checks
from powergrad_optax._trees import stable_dtypes


def descend(learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    if not callable(learning_rate):
        learning_rate = _checks.finite("learning_rate", learning_rate)
    return optax.scale_by_learning_rate(learning_rate)


def chain(*transforms: optax.GradientTransformation) -> optax.GradientTransformation:
    return stable_dtypes(optax.chain(*transforms))
