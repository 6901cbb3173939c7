"""Looks, before any run, for what is allowed but was probably not meant."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from powergrad_optax.experiments._runs import states, traces
from powergrad_optax.experiments._trial import runs
from powergrad_optax.experiments._trial.from_loss import batches as _batches
from powergrad_optax.experiments._trial.from_loss.model import Arrays, Model
from powergrad_optax.experiments._trial.from_loss.problem import (
    Problem,
    Traced,
    Where,
    batch_and_key,
)
from powergrad_optax.experiments._trial.from_loss.training import Trainer
from powergrad_optax.experiments._trial.optimizers import default_schedule

_GRADIENTS = 10
_FAR = 2**30 - 1  # Twice this step still fits into an int32.


class Gradients(NamedTuple):
    warnings: list[str]
    fault: str = ""  # Why nothing may train.


def in_model(model: Model) -> list[str]:
    # In a module a float is a setting. In a dict it was probably meant to be trained.
    loose = [
        jax.tree_util.keystr(path)
        for path, leaf in model.leaves.items()
        if type(leaf) is float
        and not any(isinstance(key, jax.tree_util.GetAttrKey) for key in path)
    ]
    floats = [
        f"init(key){path} is a Python float, which is not trained. To train it, wrap"
        " it in jnp.array."
        for path in loose
    ]
    return floats + [
        f"init(key) has the collection {name!r} beside 'params', and trial trains it"
        " too. To keep it fixed, return only variables['params'] and let the loss close"
        " over the rest. If the model must update it, use trial_loop."
        for name in _collections(model.structure.unflatten(model.paths))
    ]


def in_loss(problem: Problem, traced: Traced) -> list[str]:
    def find(arrays: Arrays, where: Where) -> tuple[()] | None:
        params = traced.model.build(arrays)
        problem.loss(params, *batch_and_key(problem, where))
        return () if traced.model.is_altered(params) else None

    if traced.model.graph is None:
        return []
    if traces.trace(find, *traced.gradient.arguments).result is None:
        return []
    return [
        "The loss adds to the model, as sow does, or changes a plain attribute. Only"
        " the arrays that init made are carried to the next step and to evaluate. If"
        " either needs that change, let init make a Variable for it, or use trial_loop."
    ]


def in_gradients(trainer: Trainer) -> Gradients:
    """Takes small steps, since a leaf that starts at zero may hide another's slope."""
    problem, traced = trainer.problem, trainer.traced
    init_seed, key_seed, row_seed = runs.draw_seeds(problem.options.seed, runs.SCOUT)
    arrays, paths = trainer.call(traced.init, [init_seed]), traced.model.paths
    rows = _batches.draw_rows(row_seed, problem.rows, problem.batch_size)
    unmoved = {path for path, x in zip(paths, arrays, strict=False) if x.size}
    for t in range(_GRADIENTS):
        inputs = [*arrays, *trainer.data, next(rows), key_seed, np.int32(t)]
        try:
            loss, *slopes = map(
                np.asarray, trainer.call(traced.gradient, inputs)[len(arrays) :]
            )
        except Exception as error:
            if t and runs.read_failed_check(error):
                return Gradients([])
            raise
        named = dict(zip(paths, slopes, strict=True))
        if broken := [path for path, x in named.items() if not np.isfinite(x).all()]:
            return Gradients([], "" if t else _explain_broken(loss, broken[0]))
        unmoved -= {path for path, x in named.items() if x.any()}
        if not unmoved:
            return Gradients([])
        for i, slope in enumerate(slopes):
            moved = np.asarray(arrays[i]) - 1e-2 * np.sign(slope)
            arrays[i] = moved.astype(slope.dtype)

    leaves = [f"init(key){path}" for path in paths if path in unmoved]
    more = f" and {len(leaves) - 5} more leaves" if len(leaves) > 5 else ""
    warning = (
        f"The gradient of {', '.join(leaves[:5])}{more} was exactly zero in"
        f" {_GRADIENTS} steps, so it is not trained. Look for argmax, round or"
        " stop_gradient in the loss. State that your loop updates, such as running"
        " statistics, needs an NNX module or trial_loop."
    )
    is_dead = len(unmoved) == len(paths)
    return Gradients([warning], "The gradient is exactly zero." if is_dead else "")


def in_schedules(problem: Problem, traced: Traced) -> list[str]:
    steps, entries = problem.options.steps, problem.options.entries
    make_schedule, warnings = problem.options.schedule, []
    schedule: Any = make_schedule(1.0, steps)
    if not callable(schedule):
        return []
    if make_schedule is not default_schedule and not _has_ended(schedule, steps, steps):
        return [
            f"The schedule has not ended when the run does, after {steps:,} steps."
            " Let its length follow the steps in schedule(rate, steps)."
        ]
    for name in [name for name, entry in entries.items() if not entry.is_standard]:
        count = _final_count(name, problem, traced)
        if count < steps and not _has_ended(schedule, count, steps):
            warnings.append(
                f"The schedule of optimizers[{name!r}] has not ended when the run does:"
                f" it reaches step {count:,} of {steps:,}. If gradients are accumulated"
                " over k steps, as by optax.MultiSteps, let the factory pass on"
                " lambda count: learning_rate(count * k)."
            )
    return warnings


def _collections(trained: Any) -> list[str]:
    def is_variables(node: Any) -> bool:
        return isinstance(node, Mapping) and isinstance(node.get("params"), Mapping)

    return [
        name
        for node in filter(is_variables, jax.tree.leaves(trained, is_variables))
        for name, part in node.items()
        if name != "params" and isinstance(part, Mapping) and jax.tree.leaves(part)
    ]


def _explain_broken(loss: np.ndarray, path: str) -> str:
    if not np.isfinite(loss):
        return "The loss is not finite even at the start. Look for NaN in the data."
    return (
        f"At the start the loss is finite, but the gradient of init(key){path} is not."
        " Look for a norm, a root or a logarithm at zero, also inside a jnp.where."
    )


def _has_ended(schedule: Callable[..., Any], count: int, steps: int) -> bool:
    """Whether, from `count` on, it stays near its last value, or has no such value."""
    counts = np.append(np.geomspace(min(count + 1, _FAR), _FAR, 200), 2 * _FAR)
    rates = np.asarray(jax.jit(jax.vmap(schedule))(counts.astype(np.int32)))
    left = np.abs(rates[:-1] - rates[-1])
    only_underflows = ((left > 0) & (left < 1e-20)).any()
    return left[-1] > 0 or only_underflows or left.max() <= 0.25


def _final_count(name: str, problem: Problem, traced: Traced) -> int:
    """Where the optimizer has last read its schedule, when a run ends.

    It gets made-up gradients. Only its counters are used, so XLA computes nothing else.
    """
    factory, steps = problem.options.entries[name].factory, problem.options.steps
    like, counts = traced.optimizers[name].init.result, []

    def build(is_watched: Any) -> optax.GradientTransformationExtraArgs:
        def schedule(count: Any) -> jax.Array:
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
            _, state = build(t >= steps - 256).update(params, state, params, **extra)
            return states.cast(state, like)

        jax.lax.fori_loop(0, steps, step, states.cast(build(False).init(params), like))

    jax.jit(run)()
    jax.effects_barrier()
    return int(max(counts, default=steps))
