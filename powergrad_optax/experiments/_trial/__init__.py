"""Tuned optimizers, compared on one model.

`call` reads the `batches` and the `optimizers`, and `problem` traces the user's
functions on the arrays of a `model`. The `protocol` gives each optimizer a `search`,
whose runs `training` makes with `compiled` programs and `resume` keeps. The `judge`
compares them, for the `results` and their `summary`.
"""

from powergrad_optax.experiments._trial.call import trial
from powergrad_optax.experiments._trial.summary import require_trial, summary

__all__ = ["require_trial", "summary", "trial"]
