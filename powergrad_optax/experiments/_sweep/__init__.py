"""Many starts on one function.

`call` checks the `inputs`. A `plan` traces the `objective` and each `optimizer`, splits
the grid into `groups` and gives each a `program`, rewritten on `scalars` and compiled
as one `kernel` where that pays. The `engine` takes `chunks` of runs to their end and
fills the `results`. `resume` and `recheck` guard a checkpoint.
"""

from powergrad_optax.experiments._sweep.call import sweep
from powergrad_optax.experiments._sweep.timing import step_timer

__all__ = ["step_timer", "sweep"]
