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
_AIM, _MOST_STRIDES = -1e-3, 64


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

    def at(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        parts = zip(jnp.split(point, ends), like, strict=True)
        there = [part.reshape(x.shape).astype(x.dtype) for part, x in parts]
        value, grad = traces.call(traced, there, args, data=data)
        slopes = [x.ravel().astype(point.dtype) for x in jax.tree.leaves(grad)]
        return value, jnp.hstack(slopes)

    def set_out(value: jax.Array, slope: jax.Array) -> tuple[jax.Array, ...]:
        """The first move, the longest, and the value at which to give up."""
        way = slope / abs(slope).max()  # On a plateau, its square would underflow.
        reach = (value - _AIM) / jnp.sum(way * slope)
        first = jnp.minimum(reach * 2.0**-20, (1 + abs(point).max()) * 2.0**-10)
        return first * way, reach, value + float(DEFAULT_TARGET)

    def stride(state: Any) -> Any:
        i, _, (move, reach, ceiling), lowest = state
        value, slope = at(point - move)
        pairs = zip(set_out(value, slope), (2 * move, reach, ceiling), strict=True)
        move, reach, ceiling = (jnp.where(i == 0, *pair) for pair in pairs)
        is_near = jnp.isfinite(move).all() & (abs(move).max() < 2 * reach)
        goes_on = (i < _MOST_STRIDES) & (value <= ceiling) & is_near
        move = jnp.where(goes_on, move, 0)
        return i + 1, goes_on, (move, reach, ceiling), jnp.fmin(lowest, value)

    high = jnp.array(np.inf, point.dtype)
    start = np.int32(0), np.True_, (jnp.zeros_like(point), high, high), high
    return jax.lax.while_loop(lambda state: state[1], stride, start)[-1]
