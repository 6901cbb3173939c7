"""Many starts on one function.

`call` checks the `inputs`. A `plan` traces the `objective`, and splits the grid into
`groups`. Each has the `rule` of one run, which a `program` applies to many. The
`engine` takes `chunks` of runs to their end and fills the `results`. `saved_chunks`
opens a checkpoint, and `floor` checks the default target, unless `signs` shows no need.
`_scalars` only makes tiny problems faster.
"""

from powergrad_optax.experiments._sweep.call import sweep
from powergrad_optax.experiments._sweep.floor import DEFAULT_TARGET, BelowZeroError
from powergrad_optax.experiments._sweep.timing import step_timer

__all__ = ["DEFAULT_TARGET", "BelowZeroError", "step_timer", "sweep"]
