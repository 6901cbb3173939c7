"""Refuses an optimizer that stops short of the end of its schedule."""

from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import optax

from powergrad_optax.experiments._runs import states
from powergrad_optax.experiments._trial.from_loss.problem import Traced
from powergrad_optax.experiments._trial.optimizers import Factory
from powergrad_optax.experiments._trial.options import Options

_WATCHED_STEPS = 256


def require_ends(options: Options, traced: Traced) -> None:
    """Under accumulation, a schedule counts the updates and not the steps."""
    steps, schedule = options.steps, options.schedule(1.0, options.steps)
    unknown = {name: x for name, x in options.entries.items() if not x.is_standard}
    if not unknown or not callable(schedule):
        return
    for name, entry in unknown.items():
        count = _count_reached(entry.factory, name, steps, traced)
        if count >= steps:
            continue
        counts = np.append(np.linspace(count, steps, 64), min(2 * steps, 2**31 - 1))
        *left, end, later = np.asarray(jax.vmap(schedule)(counts.astype(np.int32)))
        if end == later and np.abs(np.subtract(left, end)).max() > 0.25:
            raise ValueError(
                f"optimizers[{name!r}] reaches only step {count:,} of a schedule of"
                f" {steps:,}, so its rate never comes down. If it accumulates gradients"
                " over k steps, as optax.MultiSteps does, let the factory pass on"
                " lambda count: learning_rate(count * k)."
            )


def _count_reached(factory: Factory, name: str, steps: int, traced: Traced) -> int:
    """Where the optimizer would read its schedule next, in its slowest part.

    It gets made-up gradients. Only its counters are used, so XLA computes nothing else.
    """
    like, readers = traced.optimizers[name].init.result, []

    def build(is_watched: Any) -> optax.GradientTransformationExtraArgs:
        def schedule(count: Any) -> jax.Array:
            if isinstance(count, jax.core.Tracer):
                readers.append(counts := [])
                report = lambda: jax.debug.callback(counts.append, count)  # noqa: E731
                jax.lax.cond(is_watched, report, lambda: None)
            return jnp.asarray(1e-3)

        return optax.with_extra_args_support(factory(learning_rate=schedule))

    def run() -> None:
        ones = [jnp.ones(x.shape, x.dtype) for x in traced.init.result.trained]
        params = traced.model.structure.unflatten(ones)
        value = jnp.ones((), traced.gradient.result[1][0].dtype)

        def step(t: jax.Array, state: optax.OptState) -> optax.OptState:
            extra = {"value": value, "grad": params, "value_fn": lambda _: value}
            tx = build(t >= steps - _WATCHED_STEPS)
            return states.cast(tx.update(params, state, params, **extra)[1], like)

        jax.lax.fori_loop(0, steps, step, states.cast(build(False).init(params), like))

    jax.jit(run)()
    jax.effects_barrier()
    seen = [sorted(set(map(int, counts))) for counts in readers if counts]
    ends = (2 * x[-1] - x[-2] if len(x) > 1 else x[-1] + 1 for x in seen)
    return min(ends, default=steps)
