"""The default target suits an objective whose lowest value is 0. This refuses others.

A run stops as soon as it passes the target, so with short steps it never shows a
negative value. We therefore also look downhill from where it stopped.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax.experiments._runs import programs, traces
from powergrad_optax.experiments._sweep import program
from powergrad_optax.experiments._sweep.objective import value_dtype
from powergrad_optax.experiments._sweep.plan import Plan, block_width


class _Default(float):
    """It differs from the same number given by the user, which is trusted."""


DEFAULT_TARGET = _Default(1e-4)
# We go as far as the slope would need to reach this value, in strides that double.
_AIM, _STRIDES = -1e-3, 20


class BelowZeroError(ValueError):
    @property
    def finding(self) -> str:
        return str(self).splitlines()[0]


class Descent(NamedTuple):
    width: int
    lowest: Callable[[np.ndarray], Any]  # The lowest value seen below each point.


def require_above(values: Any) -> None:
    lowest = np.fmin.reduce(values, axis=None, initial=np.inf)
    if lowest < -DEFAULT_TARGET:
        raise BelowZeroError(
            f"The objective falls to {lowest:.3g}, but the default target of 1e-4 suits"
            " a minimum of 0, so runs could count as converged far from a minimum.\n"
            "Pass a target just above its lowest value, or target=None to run every"
            " step."
        )


def require_floor(
    get_descent: Callable[[], Descent], points: np.ndarray, values: np.ndarray
) -> None:
    """Looks below each run that has converged, and below the best of the others."""
    is_sound = np.isfinite(points).all(1) & (values < np.inf)
    points, values = points[is_sound], values[is_sound]
    require_above(values)
    width, lowest = get_descent()
    order = np.argsort(values)[: max(width, np.sum(values < DEFAULT_TARGET))]
    for first in range(0, len(order), width):
        block, found = points[np.resize(order[first : first + width], width)], ()
        with contextlib.suppress(Exception):  # No run went there, so it may well fail.
            found = np.asarray(lowest(block))
        require_above(found)


def compile_descent(plan: Plan) -> Descent:
    traced, dtype = plan.objective.value_and_grad, value_dtype(plan.problem.points)
    leaves = jax.tree.leaves(traced.arguments[0])
    width = min(block_width(plan, job) for job in plan.jobs)
    points = jax.ShapeDtypeStruct((width, sum(x.size for x in leaves)), dtype)
    function = jax.vmap(functools.partial(_descend, traced), (0, None, None))
    made = program.over_runs(function, plan.workers, points, plan.data, plan.args)
    executable = programs.prepare(made)()
    return Descent(width, lambda block: executable(block, plan.data, plan.args))


def _descend(traced: traces.Trace, point: jax.Array, data: Any, args: Any) -> jax.Array:
    """It stops once the function rises, and so crosses no pole or edge of a domain."""
    like = jax.tree.leaves(traced.arguments[0])
    ends = np.cumsum([x.size for x in like])[:-1]

    def stride(state: Any) -> Any:
        i, _, move, ceiling, lowest = state
        parts = zip(jnp.split(point - move, ends), like, strict=True)
        there = [part.reshape(x.shape).astype(x.dtype) for part, x in parts]
        value, grad = traces.call(traced, there, args, data=data)
        slope = jnp.hstack(
            [x.ravel().astype(point.dtype) for x in jax.tree.leaves(grad)]
        )
        first = (value - _AIM) * 2.0**-_STRIDES * slope / jnp.sum(slope**2)
        move = jnp.where(i == 0, first, 2 * move)
        ceiling = jnp.where(i == 0, value + float(DEFAULT_TARGET), ceiling)
        goes_on = (i <= _STRIDES) & (value <= ceiling) & jnp.isfinite(move).all()
        move = jnp.where(goes_on, move, 0)
        return i + 1, goes_on, move, ceiling, jnp.fmin(lowest, value)

    high = jnp.array(np.inf, point.dtype)
    start = np.int32(0), np.True_, jnp.zeros_like(point), high, high
    return jax.lax.while_loop(lambda state: state[1], stride, start)[-1]
