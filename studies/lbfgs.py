"""SciPy's L-BFGS-B at its best: in float64, with a long memory, and never giving up.

It has no rate to tune, and its line search takes several gradients for some steps.
So it does not go through `trial`, and its budget is counted in gradients.
"""

import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize, stats

from studies.runner import Row, Workload

_MEMORY = 50


def measure(workload: Workload, budgets: Sequence[int], seeds: int) -> list[Row]:
    """A row for each budget, with the value at the lowest loss met within it."""
    loss, init, _, data, _, evaluate, *_ = workload
    starts = [jax.jit(init)(jax.random.key(seed)) for seed in range(seeds)]
    with jax.enable_x64(True):
        starts, data = jax.tree.map(lambda x: np.asarray(x, float), (starts, data))
        unravel = ravel_pytree(starts[0])[1]
        slope = jax.jit(jax.value_and_grad(lambda x: loss(unravel(x), data, None)))
        score = jax.jit(lambda x: evaluate(unravel(x)) if evaluate else slope(x)[0])
        points = [np.array(ravel_pytree(start)[0]) for start in starts]
        jax.block_until_ready(slope(points[0]))
        began = time.perf_counter()
        paths = [_descend(slope, point, max(budgets)) for point in points]
        seconds = (time.perf_counter() - began) / seeds / max(budgets)
        values = [[float(score(path[n - 1])) for path in paths] for n in budgets]
    return [
        {"optimizer": "l-bfgs", "steps": n, "value": stats.gmean(x), "values": x}
        | {"seconds_per_step": seconds}
        for n, x in zip(budgets, values, strict=True)
    ]


def _descend(slope: Any, point: np.ndarray, budget: int) -> list[np.ndarray]:
    """The best point so far, after each gradient."""
    path, lowest = [], np.inf

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal point, lowest
        value, gradient = jax.device_get(slope(x))
        if value < lowest:
            point, lowest = x.copy(), value
        path.append(point)
        return value, gradient

    while (left := budget - len(path)) > 0:  # A failed line search starts it afresh.
        options = {"maxcor": _MEMORY, "maxfun": left, "ftol": 0, "gtol": 0}
        optimize.minimize(
            objective, point, jac=True, method="L-BFGS-B", options=options
        )
    return path
