"""Many starts on one function.

`call` checks its `inputs` into a `request`, and the `driver` does the rest. A `plan`
traces the `objective`, and splits the grid into `groups`. Each has the `rule` of one
run, which a `program` applies to many. The `engine` takes `chunks` of runs to their end
and fills the `results`. `saved_chunks` opens a checkpoint, and `default_target` refuses
an objective that it does not suit. `signs` and `_scalars` only add speed.
"""

from powergrad_optax.experiments._sweep.call import sweep
from powergrad_optax.experiments._sweep.default_target import DefaultTargetError
from powergrad_optax.experiments._sweep.driver import run_sweep
from powergrad_optax.experiments._sweep.request import DEFAULT_TARGET, read_request
from powergrad_optax.experiments._sweep.timing import step_timer

__all__ = [
    "DEFAULT_TARGET",
    "DefaultTargetError",
    "read_request",
    "run_sweep",
    "step_timer",
    "sweep",
]
