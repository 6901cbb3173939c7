"""Traces the user's functions into the pieces of a run, and so finds any bad input."""

import collections
import contextlib
import dataclasses
import functools
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax.experiments._runs import contents, evidence, states, traces
from powergrad_optax.experiments._runs.programs import exportable
from powergrad_optax.experiments._runs.traces import Trace
from powergrad_optax.experiments._trial.from_loss import batches as _batches
from powergrad_optax.experiments._trial.from_loss import updates as _updates
from powergrad_optax.experiments._trial.from_loss.model import (
    AlteredError,
    Arrays,
    Model,
    split,
)
from powergrad_optax.experiments._trial.from_loss.updates import Optimizer
from powergrad_optax.experiments._trial.options import Options

_SEED = jax.ShapeDtypeStruct((), np.uint32)
_STEP = jax.ShapeDtypeStruct((), np.int32)


class Problem(NamedTuple):
    """What the user asked for."""

    loss: Callable[..., Any]
    init: Callable[..., Any]
    data: Any
    rows: int
    batch_size: int | None
    evaluate: Callable[..., Any] | None
    metrics: Callable[..., Any] | None
    options: Options


@exportable
class Where(NamedTuple):
    """What selects the batch and the key of a step."""

    data: Any
    rows: Any
    seed: Any
    t: Any


class Traced(NamedTuple):
    init: Trace  # seed -> arrays
    gradient: Trace  # (arrays, where) -> arrays, (loss, grad)
    evaluate: Trace  # (arrays, data, order of the rows) -> value
    metrics: Trace | None  # arrays -> named values
    optimizers: dict[str, Optimizer]
    # Turns a peak rate into the pieces' `rate`.
    rate: Callable[[float], np.ndarray]
    eps: float  # Of the dtype in which the value is computed.
    model: Model

    @property
    def metric_names(self) -> list[str]:
        return list(self.metrics.result) if self.metrics else []

    def parts(self) -> list[Trace]:
        parts = [self.init, self.gradient, self.evaluate, self.metrics]
        for optimizer in self.optimizers.values():
            parts.extend(optimizer)
        return [part for part in parts if part is not None]


def trace_problem(problem: Problem) -> Traced:
    data, size = traces.strong_shapes(problem.data), problem.batch_size
    where = Where(data, jax.ShapeDtypeStruct((size or 0,), np.int32), _SEED, _STEP)
    order = jax.ShapeDtypeStruct((problem.rows if size else 0,), np.int32)

    with _blame("init(key)"):
        fresh = traces.trace(lambda s: split(problem.init(jax.random.key(s))), _SEED)
    model, arrays = fresh.result
    with _blame("loss(params, batch, key)"):
        try:
            gradient = _trace_gradient(problem, model, arrays, where)
        except AlteredError as error:
            model = _settle(problem, model, arrays, where, error)
            gradient = _trace_gradient(problem, model, arrays, where)
    loss = functools.partial(_loss, problem, model)
    arrays, (value, _) = gradient.result
    init = traces.trace(lambda s: states.cast(traces.call(fresh, s)[1], arrays), _SEED)
    with _blame("evaluate(params)"):
        function = functools.partial(_evaluate, problem, model)
        evaluate = traces.trace(function, arrays, data, order)
    metrics = None
    if problem.metrics is not None:
        with _blame("metrics(params)"):
            function = functools.partial(_metrics, problem.metrics, model)
            metrics = traces.trace(function, arrays)
    with _blame("schedule(rate, steps)"):
        to_rate, schedule = _read_schedule(problem.options)
    optimizers = {
        name: _updates.trace_optimizer(
            name, entry.factory, schedule, to_rate(1.0), model, loss, gradient
        )
        for name, entry in problem.options.entries.items()
    }
    dtype = (value if problem.evaluate is None else evaluate.result).dtype
    precision = jnp.finfo(dtype if jnp.issubdtype(dtype, jnp.floating) else np.float32)
    return Traced(
        init,
        gradient,
        evaluate,
        metrics,
        optimizers,
        to_rate,
        float(precision.eps),
        model,
    )


def _trace_gradient(
    problem: Problem, model: Model, arrays: Arrays, where: Where
) -> Trace:
    loss = functools.partial(_loss, problem, model)
    return states.trace_step(functools.partial(_gradient, loss), arrays, where)


def _settle(
    problem: Problem, model: Model, arrays: Arrays, where: Where, error: AlteredError
) -> Model:
    """The model as the loss leaves it, say after `model.train()`. It may stand for the
    first one too, if the loss computes and leaves the same from both."""
    if error.graph is None:
        raise error
    settled = dataclasses.replace(model, graph=error.graph)

    def program(first: Model) -> list[str]:
        def call(arrays: Arrays, where: Where) -> tuple[jax.Array, Arrays]:
            params = first.build(arrays)
            return _value(problem, params, where), settled.read(params, arrays)

        traced = traces.trace(call, arrays, where)
        # A callback is printed with its address, which may be new in each call.
        text = re.sub(r"0x[0-9a-fA-F]+", "", str(traced.jaxpr))
        return [text, *map(evidence.digest_array, contents.held_arrays(traced))]

    if program(model) != program(settled):
        raise error
    return settled


def _loss(
    problem: Problem, model: Model, arrays: Arrays, where: Where
) -> tuple[jax.Array, Arrays]:
    """With the arrays as the forward pass has left them."""
    params = model.build(arrays)
    return _value(problem, params, where), model.read(params, arrays)


def _value(problem: Problem, params: Any, where: Where) -> jax.Array:
    batch = _batches.take(where.data, where.rows) if problem.batch_size else where.data
    key = jax.random.fold_in(jax.random.key(where.seed), where.t)
    return _scalar("loss", problem.loss(params, batch, key), jnp.floating)


def _gradient(
    loss: Callable[..., tuple[jax.Array, Arrays]], arrays: Arrays, where: Where
) -> tuple[Arrays, tuple[jax.Array, list[jax.Array]]]:
    def at(trained: list[jax.Array]) -> tuple[jax.Array, Arrays]:
        return loss(arrays._replace(trained=trained), where)

    (value, after), grad = jax.value_and_grad(at, has_aux=True)(arrays.trained)
    return after, (value, [g.conj() for g in grad])  # Conjugated, it points uphill.


def _evaluate(
    problem: Problem, model: Model, arrays: Arrays, data: Any, order: jax.Array
) -> jax.Array:
    def on(batch: Any) -> jax.Array:
        value = problem.loss(model.build(arrays), batch, jax.random.key(0))
        return _scalar("loss", value, jnp.floating)

    if problem.evaluate is not None:
        return _scalar("evaluate", problem.evaluate(model.build(arrays)))
    if problem.batch_size is None:
        return on(data)
    return _batches.mean_over(on, data, order, problem.batch_size)


def _metrics(
    metrics: Callable[..., Any], model: Model, arrays: Arrays
) -> dict[str, jax.Array]:
    found = metrics(model.build(arrays))
    if not isinstance(found, Mapping) or not all(isinstance(k, str) for k in found):
        raise TypeError(
            "metrics must return a dict of named scalars, such as {'accuracy': a},"
            f" got {type(found).__name__}."
        )
    # JAX would sort a plain dict.
    return collections.OrderedDict(
        (name, _scalar(f"metrics(params)[{name!r}]", x)) for name, x in found.items()
    )


def _read_schedule(options: Options) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """A function from the peak rate to an argument, and from that to a schedule."""
    dtype, steps = jnp.result_type(float), options.steps

    def at(rate: Any, count: Any) -> jax.Array:
        schedule: Any = options.schedule(rate, steps)
        return _scalar(
            "The schedule", schedule(count) if callable(schedule) else schedule
        )

    def table(rate: float) -> np.ndarray:
        # Some optimizers count their steps from 1.
        return np.asarray(jax.vmap(lambda t: at(rate, t))(np.arange(steps + 1)), dtype)

    try:
        jax.eval_shape(lambda *args: at(*args), jax.ShapeDtypeStruct((), dtype), _STEP)
    except jax.errors.JAXTypeError:
        # It needs a Python number, as warmup_cosine_decay_schedule does. Its values
        # are then the argument, and one program still serves every rate.
        return table, lambda values: lambda count: values[jnp.minimum(count, steps)]
    as_array = functools.partial(np.asarray, dtype=dtype)
    return as_array, lambda rate: options.schedule(rate, steps)


def _scalar(name: str, value: Any, kind: Any = None) -> jax.Array:
    if not isinstance(value, int | float | complex) and not hasattr(value, "__array__"):
        raise TypeError(
            f"{name} must return one real scalar, got a {type(value).__name__}."
        )
    value = jnp.asarray(value)
    if value.shape:
        raise ValueError(
            f"{name} must return a scalar, got shape {value.shape}. Take its mean."
        )
    if jnp.iscomplexobj(value) or (kind and not jnp.issubdtype(value.dtype, kind)):
        raise TypeError(
            f"{name} must return a real floating-point scalar, got {value.dtype}."
        )
    return value


@contextlib.contextmanager
def _blame(call: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(
            f"trial was tracing {call}, which must work under jax.jit. Code that cannot"
            " may go through jax.pure_callback, or into a loop of yours for trial_loop."
        )
        raise
