"""Tuned optimizers, compared on one model: two ways to make a run, for one judge.

Both read their `options` and `optimizers`. The `protocol` makes the runs that the judge
asks for, and the `store` keeps their `records`. These become the `results`, with any
`faults`, and their `summary`.

`loop` is `trial_loop`, which leaves a run to the user. `call` is `trial`, which makes
it itself: `problem` and `updates` trace the user's functions on a `model` and its
`batches`, and `slips` looks them over. The `trainers` share out the `scout` and the
`training`, with `compiled` programs, and `resume` proves whose a checkpoint is.
"""

from powergrad_optax.experiments._trial.call import trial
from powergrad_optax.experiments._trial.loop import trial_loop
from powergrad_optax.experiments._trial.results import read_result
from powergrad_optax.experiments._trial.summary import summary

__all__ = ["read_result", "summary", "trial", "trial_loop"]
