"""The default target suits an objective that falls from well above it to a minimum of
0. This refuses others: those that start below it, and those that go below 0.

A run stops as soon as it passes the target, so with short steps it never shows a
negative value. We therefore also look downhill from where it stopped.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax.experiments._runs import programs, traces
from powergrad_optax.experiments._sweep import program, signs
from powergrad_optax.experiments._sweep.engine import run_rows
from powergrad_optax.experiments._sweep.objective import value_dtype
from powergrad_optax.experiments._sweep.plan import Plan, block_width
from powergrad_optax.experiments._sweep.request import DEFAULT_TARGET

_ENOUGH_STARTS = 10  # A few may well be chosen near the minimum.
# If half of all starts meet the target, the chance that under a quarter of so many
# drawn ones do is below 1e-27.
_SAMPLE = 500
# We go as far as the slope would need to reach this value, in strides that double.
_AIM, _MOST_STRIDES = -1e-3, 64


class DefaultTargetError(ValueError):
    """Its first line says what was found, and its second what to do."""


class Probe(NamedTuple):
    width: int  # It takes blocks of so many points.
    value_and_slope: Callable[[np.ndarray], Any]


def require_room_to_fall(plan: Plan) -> None:
    request = plan.request
    if request.starts < _ENOUGH_STARTS:
        return
    if request.starts > _SAMPLE:
        sample = np.random.default_rng(0).integers(request.starts, size=_SAMPLE)
        if _count_below(plan, sample) < _SAMPLE / 4:
            return
    if 2 * (count := _count_below(plan, np.arange(request.starts))) >= request.starts:
        raise DefaultTargetError(
            f"{count:,} of the {request.starts:,} starts are already below the default"
            " target of 1e-4, so their runs would count as converged without a step.\n"
            "Pass a target that suits the objective's units, or target=None to run"
            " every step. To keep this one, pass target=1e-4."
        )


def _count_below(plan: Plan, starts: np.ndarray) -> int:
    """By runs of no steps, which need no program of their own."""
    still = plan.request._replace(
        steps=0, record_at=np.zeros(0, int), record_paths=False
    )
    count = 0
    for first in range(0, len(starts), plan.chunk_size):
        done = run_rows(plan._replace(request=still), starts[first:][: plan.chunk_size])
        require_above(done["final_value"])
        count += int(np.sum(done["final_value"] < DEFAULT_TARGET))
    return count


def may_fall_below_zero(plan: Plan) -> bool:
    jaxpr = plan.objective.value_and_grad.jaxpr
    return plan.request.checks_target and not signs.is_never_negative(jaxpr)


def require_above(values: Any) -> None:
    lowest = np.fmin.reduce(values, axis=None, initial=np.inf)
    if lowest < -DEFAULT_TARGET:
        raise DefaultTargetError(
            f"The objective falls to {lowest:.3g}, but the default target of 1e-4 suits"
            " a minimum of 0, so runs could count as converged far from a minimum.\n"
            "Pass a target just above its lowest value, or target=None to run every"
            " step."
        )


def require_floor(
    get_probe: Callable[[], Probe], points: np.ndarray, values: np.ndarray
) -> None:
    """Looks below each run that has converged, and below the best of the others."""
    is_sound = np.isfinite(points).all(1) & (values < np.inf)
    points, values = points[is_sound], values[is_sound]
    require_above(values)
    probe = get_probe()
    order = np.argsort(values)[: max(probe.width, np.sum(values < DEFAULT_TARGET))]
    if len(order):
        _look_downhill(probe, points[order])


@np.errstate(all="ignore")
def _look_downhill(probe: Probe, points: np.ndarray) -> None:
    """It stops once the function rises, and so crosses no pole or edge of a domain."""
    values, slopes = _evaluate(probe, points)
    # On a plateau, the square of a slope would underflow.
    ways = slopes / abs(slopes).max(1, keepdims=True)
    reach = (values - _AIM) / (ways * slopes).sum(1)
    stride = np.minimum(reach, 1 + abs(points).max(1)) / 256
    going = np.flatnonzero(stride > 0)
    for _ in range(_MOST_STRIDES):
        if not len(going):
            return
        there = points[going] - stride[going, None] * ways[going]
        require_above(found := _evaluate(probe, there)[0])
        has_risen = ~(found <= values[going] + DEFAULT_TARGET)
        going, stride = going[~has_risen & (stride[going] < reach[going])], 2 * stride


def _evaluate(probe: Probe, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = math.ceil(len(points) / probe.width)
    blocks = np.resize(points, (count, probe.width, points.shape[1]))
    values, slopes = np.full_like(blocks[..., 0], np.nan), np.full_like(blocks, np.nan)
    for i, block in enumerate(blocks):
        with contextlib.suppress(Exception):  # No run went there, so it may well fail.
            values[i], slopes[i] = probe.value_and_slope(block)
    return values.ravel()[: len(points)], np.concatenate(slopes)[: len(points)]


def compile_probe(plan: Plan) -> Probe:
    traced, dtype = plan.objective.value_and_grad, value_dtype(plan.request.points)
    like = jax.tree.leaves(traced.arguments[0])
    ends = np.cumsum([x.size for x in like])

    def at(point: jax.Array, data: Any, args: Any) -> tuple[jax.Array, jax.Array]:
        parts = zip(jnp.split(point, ends[:-1]), like, strict=True)
        there = [part.reshape(x.shape).astype(x.dtype) for part, x in parts]
        value, grad = traces.call(traced, there, args, data=data)
        slopes = [x.ravel().astype(dtype) for x in jax.tree.leaves(grad)]
        return value, jnp.hstack(slopes)

    width = min(block_width(plan, job) for job in plan.jobs)
    points = jax.ShapeDtypeStruct((width, ends[-1]), dtype)
    function = jax.vmap(at, (0, None, None))
    made = program.over_runs(function, plan.workers, points, plan.data, plan.args)
    executable = programs.prepare(made)()
    return Probe(width, lambda block: executable(block, plan.data, plan.args))
