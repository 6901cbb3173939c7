"""Looks, before any run, for what is allowed but was probably not meant."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from powergrad_optax.experiments._runs import states
from powergrad_optax.experiments._trial import optimizers, runs
from powergrad_optax.experiments._trial.from_loss import batches
from powergrad_optax.experiments._trial.from_loss.problem import Problem, Traced
from powergrad_optax.experiments._trial.from_loss.training import Trainer

_GRADIENTS = 10
_FAR = 2**30 - 1  # Twice this step still fits into an int32.


def in_model(traced: Traced) -> Iterator[str]:
    for path, leaf in traced.model.leaves.items():
        # In a module a float is a setting. In a dict it was probably to be trained.
        in_module = any(isinstance(key, jax.tree_util.GetAttrKey) for key in path)
        if type(leaf) is float and not in_module:
            yield (
                f"init(key){jax.tree_util.keystr(path)} is a Python float, which is not"
                " trained. To train it, wrap it in jnp.array."
            )
    for name in _collections(traced.model.structure.unflatten(traced.model.paths)):
        yield (
            f"init(key) has the collection {name!r} beside 'params', and trial trains"
            " it too. To keep it fixed, return only variables['params'] and let the"
            " loss close over the rest. If the model must update it, use trial_loop."
        )
    if traced.alters_model:
        yield (
            "The loss adds to the model, as sow does, or changes a plain attribute."
            " Only the arrays that init made are carried to the next step and to"
            " evaluate. Let init make a Variable for that change, or use trial_loop."
        )


def in_gradients(trainer: Trainer) -> tuple[list[str], str]:
    """The warnings, and why nothing may train, if there is such a reason.

    It takes small steps, since a leaf that starts at zero may hide another's slope.
    """
    problem, traced = trainer.problem, trainer.traced
    init_seed, key_seed, row_seed = runs.draw_seeds(problem.options.seed, runs.SCOUT)
    arrays, paths = trainer.call(traced.init, [init_seed]), traced.model.paths
    rows = batches.draw_rows(row_seed, problem.rows, problem.batch_size)
    unmoved = {path for path, x in zip(paths, arrays, strict=False) if x.size}
    for t in range(_GRADIENTS):
        inputs = [*arrays, *trainer.data, next(rows), key_seed, np.int32(t)]
        try:
            outputs = trainer.call(traced.gradient, inputs)
            loss, *slopes = map(np.asarray, outputs[len(arrays) :])
        except Exception as error:
            if t and runs.read_failed_check(error):
                return [], ""
            raise
        for i, (path, slope) in enumerate(zip(paths, slopes, strict=True)):
            if not np.isfinite(slope).all():
                return [], "" if t else _explain_broken(loss, path)
            if slope.any():
                unmoved.discard(path)
            arrays[i] = np.subtract(arrays[i], 1e-2 * np.sign(slope)).astype(
                slope.dtype
            )
        if not unmoved:
            return [], ""

    leaves = [f"init(key){path}" for path in paths if path in unmoved]
    more = f" and {len(leaves) - 5} more leaves" if len(leaves) > 5 else ""
    warning = (
        f"The gradient of {', '.join(leaves[:5])}{more} was exactly zero in"
        f" {_GRADIENTS} steps, so it is not trained. Look for argmax, round or"
        " stop_gradient in the loss. State that your loop updates, such as running"
        " statistics, needs an NNX module or trial_loop."
    )
    return [warning], "The gradient is exactly zero." if unmoved == {*paths} else ""


def in_schedules(problem: Problem, traced: Traced) -> Iterator[str]:
    steps, make_schedule = problem.options.steps, problem.options.schedule
    if not callable(schedule := make_schedule(1.0, steps)):
        return
    if make_schedule is not optimizers.default_schedule and _goes_on(schedule, steps):
        yield (
            f"The schedule has not ended when the run does, after {steps:,} steps."
            " Let its length follow the steps in schedule(rate, steps)."
        )
        return
    for name, entry in problem.options.entries.items():
        count = steps if entry.is_standard else _final_count(name, problem, traced)
        if count < steps and _goes_on(schedule, count):
            yield (
                f"The schedule of optimizers[{name!r}] has not ended when the run does:"
                f" it reaches step {count:,} of {steps:,}. If gradients are accumulated"
                " over k steps, as by optax.MultiSteps, let the factory pass on"
                " lambda count: learning_rate(count * k)."
            )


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


def _goes_on(schedule: Callable[..., Any], count: int) -> bool:
    """Whether it has a last value, and is still far from that after `count` steps."""
    counts = np.append(np.geomspace(min(count + 1, _FAR), _FAR, 200), 2 * _FAR)
    rates = np.asarray(jax.jit(jax.vmap(schedule))(counts.astype(np.int32)))
    left = np.abs(rates[:-1] - rates[-1])
    only_underflows = ((left > 0) & (left < 1e-20)).any()
    return left[-1] == 0 and not only_underflows and left.max() > 0.25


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
