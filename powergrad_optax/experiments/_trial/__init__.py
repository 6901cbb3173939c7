"""Tuned optimizers, compared on one model: two ways to make a run, for one judge.

`from_loss` is `trial`, and `from_loop` is `trial_loop`. Both read their `options` and
`optimizers`, and follow the `protocol`, which makes the `runs` that the judge asks for
and keeps them in the `checkpoint`. The `report` turns those into a result.
"""

from powergrad_optax.experiments._trial.from_loop.call import trial_loop
from powergrad_optax.experiments._trial.from_loss.call import trial
from powergrad_optax.experiments._trial.report.results import read_result
from powergrad_optax.experiments._trial.report.summary import summary

__all__ = ["read_result", "summary", "trial", "trial_loop"]
