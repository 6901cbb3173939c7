"""Tuned optimizers, compared on one model.

`from_loop` is `trial_loop`, and `from_loss` is `trial`. Each reads its `options` and
`optimizers`, and supplies one way to make `runs`. The `driver` does all the rest: it
opens the `saved_runs`, follows the `protocol`, which makes the runs that the judge asks
for, and writes the `report`.
"""

from powergrad_optax.experiments._trial.from_loop.call import trial_loop
from powergrad_optax.experiments._trial.from_loss.call import trial
from powergrad_optax.experiments._trial.report.results import read_result
from powergrad_optax.experiments._trial.report.summary import summary

__all__ = ["read_result", "summary", "trial", "trial_loop"]
