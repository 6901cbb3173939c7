"""Runs every method on one problem, and scores each against the best value found."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize

from powergrad_optax import experiments
from studies.cutest.methods import METHODS, any_method, rate_units
from studies.runner import Row

STEPS = 2000
RATES = np.logspace(-7, 3, 21)
TOLERANCES = 1e-4, 1e-8
LBFGS = "l-bfgs"


class Problem(NamedTuple):
    name: str
    objective: Callable[[jax.Array], jax.Array]
    start: np.ndarray


class Unusable(Exception):
    """No method can be scored on this problem. The message says why."""


def run_lbfgs(value_and_grad: Any, start: np.ndarray, budget: int) -> np.ndarray:
    """The lowest value after 0, 1, ..., `budget` evaluations beyond the start's.

    It is SciPy's, which lets us count the evaluations of its line search. If that
    fails, it begins again from its best point for as long as this makes progress.
    """
    seen: list[tuple[float, np.ndarray]] = []

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        if len(seen) > budget:
            raise StopIteration
        value, gradient = map(np.array, value_and_grad(point))
        is_finite = np.isfinite(value) and np.isfinite(gradient).all()
        seen.append((float(value) if is_finite else np.inf, point.copy()))
        if is_finite:
            return float(value), gradient
        # The line search cannot back away from an infinity, but can from a plateau.
        return seen[0][0] + abs(seen[0][0]) + 1, np.zeros_like(point)

    options = {"ftol": 0, "gtol": 0, "maxls": 50}
    before, (lowest, point) = None, (np.inf, start)
    with contextlib.suppress(StopIteration):
        while lowest != before:
            optimize.minimize(
                evaluate, point, jac=True, method="L-BFGS-B", options=options
            )
            before, (lowest, point) = lowest, min(seen, key=lambda x: x[0])
    values = np.minimum.accumulate([value for value, _ in seen])
    return np.pad(values, (0, budget + 1 - len(values)), "edge")


def solve(
    problem: Problem, steps: int = STEPS, **options: Any
) -> tuple[list[Row], Row]:
    """A row for each method, and one for the problem. `options` go to `sweep`."""
    with jax.enable_x64(True):
        value_and_grad = jax.jit(jax.value_and_grad(problem.objective))
        first, gradient = map(np.asarray, value_and_grad(problem.start))
        if not (np.isfinite(first) and 0 < np.linalg.norm(gradient) < np.inf):
            raise Unusable("its gradient at the start is zero or not finite")
        units = rate_units(gradient)
        looks = np.unique(np.geomspace(1, steps, 45).round().astype(int))
        result = experiments.sweep(
            problem.objective,
            {"any": any_method(units, steps)},
            # As floats, the methods share one compilation.
            {"method": np.arange(len(METHODS), dtype=float), "rate": RATES},
            problem.start[None],
            steps,
            None,
            record_at=looks,
            **options,
        )
        lbfgs = run_lbfgs(value_and_grad, problem.start, steps)[looks]
    values = result["value"].squeeze(["optimizer", "start"]).values
    curves = dict(zip(METHODS.index, values, strict=True)) | {LBFGS: lbfgs[None]}
    lowest = min(x.min() for x in curves.values())
    if not lowest < first:
        raise Unusable("no method lowers its value")
    rows = [
        {"method": method} | score((x - lowest) / (first - lowest), looks)
        for method, x in curves.items()
    ]
    return rows, {"first": float(first), "lowest": float(lowest)}


def score(left: np.ndarray, looks: np.ndarray) -> Row:
    """From `left[rate, look]`, the share of the greatest fall that is still to come."""
    rate = RATES[left.min(1).argmin()] if len(left) > 1 else ""
    row = {"rate": rate, "left": left.min()}
    for tolerance in TOLERANCES:
        reached = looks[(left <= tolerance).any(0)]
        row[f"steps {tolerance:g}"] = reached[0] if len(reached) else np.inf
    return row
