"""Traces the user's functions into the pieces of a run, and so finds any bad input.

Each piece takes and returns flat lists of arrays, which tie no compiled program to
the user's classes.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from powergrad_optax import _states, eval_params
from powergrad_optax.experiments._runs import traces
from powergrad_optax.experiments._runs.traces import Trace
from powergrad_optax.experiments._trial import batches as _batches
from powergrad_optax.experiments._trial import model as _model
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


class Optimizer(NamedTuple):
    init: Trace  # (trained, rate) -> state
    step: Trace  # ((trained, carried, state), data, rows, seed, t, rate) -> (…), loss
    point: Trace | None  # (trained, state) -> what to evaluate, if not `trained`.


class Traced(NamedTuple):
    init: Trace  # seed -> trained, carried
    gradient: Trace  # (trained, carried, data, rows, seed, t) -> loss, grad, carried
    evaluate: Trace  # (trained, carried, data, order of the rows) -> value
    metrics: Trace | None  # (trained, carried) -> values
    metric_names: list[str]
    optimizers: dict[str, Optimizer]
    # Turns a peak rate into the pieces' `rate`.
    rate: Callable[[float], np.ndarray]
    eps: float  # Of the dtype in which the value is computed.
    model: _model.Model

    def parts(self) -> list[Trace]:
        parts = [self.init, self.gradient, self.evaluate, self.metrics]
        for optimizer in self.optimizers.values():
            parts.extend(optimizer)
        return [part for part in parts if part is not None]


def trace_problem(problem: Problem, platform: str) -> Traced:
    trace = functools.partial(traces.trace, platform=platform)
    models, names, dtypes = [], [], []
    leaves, data_structure = jax.tree.flatten(problem.data)
    data, size = _shapes(leaves), problem.batch_size
    rows = jax.ShapeDtypeStruct((size or 0,), np.int32)
    order = jax.ShapeDtypeStruct((problem.rows if size else 0,), np.int32)

    def init(seed: jax.Array) -> Any:
        model, *arrays = _model.split(problem.init(jax.random.key(seed)))
        models.append(model)
        return arrays

    with _blame("init(key)"):
        start = trace(init, _SEED)
    [model], (trained, carried) = models, _shapes(start.result)

    def loss_on(trained: Any, carried: Any, batch: Any, key: Any) -> Any:
        params = model.build(trained, carried)
        value = problem.loss(params, data_structure.unflatten(batch), key)
        value = _scalar("loss", value, jnp.floating)
        return value, cast(model.read_carried(params), carried)

    def loss_at(
        trained: Any, carried: Any, data: Any, rows: Any, seed: Any, t: Any
    ) -> Any:
        key = jax.random.fold_in(jax.random.key(seed), t)
        return loss_on(
            trained, carried, _batches.take(data, rows) if size else data, key
        )

    def gradient(*args: Any) -> Any:
        (value, carried), grad = jax.value_and_grad(loss_at, has_aux=True)(*args)
        return value, [g.conj() for g in grad], carried  # Conjugated, it points uphill.

    def evaluate(trained: Any, carried: Any, data: Any, order: Any) -> Any:
        def on(batch: Any) -> Any:
            value = loss_on(trained, carried, batch, jax.random.key(0))[0]
            dtypes.append(value.dtype)
            return value

        if problem.evaluate is not None:
            return _scalar("evaluate", problem.evaluate(model.build(trained, carried)))
        return _batches.mean_over(on, data, order, size) if size else on(data)

    def metrics(trained: Any, carried: Any) -> Any:
        found = problem.metrics and problem.metrics(model.build(trained, carried))
        if not isinstance(found, Mapping) or not all(isinstance(k, str) for k in found):
            raise TypeError(
                "metrics must return a dict of named scalars, such as {'accuracy': a},"
                f" got {type(found).__name__}."
            )
        names.extend(found)
        return [_scalar(f"metrics(params)[{k!r}]", x) for k, x in found.items()]

    with _blame("loss(params, batch, key)"):
        slope = trace(gradient, trained, carried, data, rows, _SEED, _STEP)
    with _blame("evaluate(params)"):
        score = trace(evaluate, trained, carried, data, order)
    with _blame("metrics(params)"):
        report = None if problem.metrics is None else trace(metrics, trained, carried)
    with _blame("schedule(rate, steps)"):
        to_rate, schedule = _read_schedule(problem)

    shapes = trained, carried, data, rows, _SEED, _STEP, _shapes(to_rate(1.0))
    optimizers = {}
    for name, (factory, *_) in problem.options.entries.items():
        try:
            optimizers[name] = _trace_optimizer(
                lambda rate, factory=factory: factory(learning_rate=schedule(rate)),
                slope,
                loss_at,
                model.structure,
                shapes,
                trace,
            )
        except Exception as error:
            raise _optimizer_error(name, error) from error
    dtype = [*dtypes, score.result.dtype][0]
    eps = float(
        jnp.finfo(dtype if jnp.issubdtype(dtype, jnp.floating) else np.float32).eps
    )
    return Traced(
        start,
        slope,
        score,
        report,
        names,
        optimizers,
        to_rate,
        eps,
        model,
    )


def _trace_optimizer(
    make: Callable[[Any], Any],
    gradient: Trace,
    loss_at: Callable[..., Any],
    structure: Any,
    shapes: tuple[Any, ...],
    trace: Callable[..., Trace],
) -> Optimizer:
    """`make(rate)` gives it, and `shapes` are the gradient's arguments and the rate."""
    as_tree, structures = structure.unflatten, []

    def build(rate: Any) -> Any:
        tx = make(rate)
        if not (hasattr(tx, "init") and hasattr(tx, "update")):
            raise TypeError(f"it returned a {type(tx).__name__}, not an optimizer.")
        return optax.with_extra_args_support(tx)

    def init(trained: Any, rate: Any) -> Any:
        state, structure = jax.tree.flatten(build(rate).init(as_tree(trained)))
        structures.append(structure)
        return list(map(jnp.asarray, state))

    def step(carry: Any, *inputs: Any) -> Any:
        (trained, carried, state), (*where, rate) = carry, inputs
        held = list(gradient.constants.values())
        value, grad, after = traces.call(gradient, held, trained, carried, *where)
        params, grad = as_tree(trained), as_tree(grad)
        updates, state = build(rate).update(
            grad,
            structures[0].unflatten(state),
            params,
            value=value,
            grad=grad,
            value_fn=lambda p: loss_at(jax.tree.leaves(p), carried, *where)[0],
        )
        trained = jax.tree.leaves(optax.apply_updates(params, updates))
        state, structure = jax.tree.flatten(state)
        if structure != structures[0]:
            raise TypeError("its update changes the structure of its state.")
        return (trained, after, list(map(jnp.asarray, state))), value

    def point(trained: Any, state: Any) -> Any:
        return jax.tree.leaves(_point(structures[0].unflatten(state), as_tree(trained)))

    trained, carried, *inputs, rate = shapes
    first = trace(init, trained, rate)
    state = _shapes(first.result)
    # A plain loop lets a state's dtypes widen in its first steps. Ours start wide.
    for _ in range(4):
        stepped = trace(step, (trained, carried, state), *inputs, rate)
        if (widened := _shapes(stepped.result[0][2])) == state:
            break
        state = widened
    else:
        raise TypeError("the shapes in its state keep changing.")
    if state != _shapes(first.result):
        first = trace(lambda *args: cast(init(*args), state), trained, rate)
    moved = trace(point, trained, state)
    return Optimizer(first, stepped, moved if moved.ops else None)


def _read_schedule(problem: Problem) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """A function from the peak rate to an argument, and from that to a schedule."""
    dtype, steps = jnp.result_type(float), problem.options.steps

    def at(rate: Any, count: Any) -> jax.Array:
        schedule: Any = problem.options.schedule(rate, steps)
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
    return lambda rate: np.asarray(rate, dtype), lambda rate: problem.options.schedule(
        rate, steps
    )


def _point(state: Any, params: Any) -> Any:
    """Where the optimizer means its parameters to be evaluated."""

    def average(free: Any, y: jax.Array, z: Any) -> jax.Array:
        if isinstance(z, optax.MaskedNode):
            return y
        x: Any = optax.contrib.schedule_free_eval_params(free._replace(z=z), y)
        return x.astype(y.dtype)

    for free, *_ in _states.find(state, optax.contrib.ScheduleFreeState, params):
        params = jax.tree.map(functools.partial(average, free), params, free.z)
    return eval_params(state, params)


def _scalar(name: str, value: Any, kind: Any = None) -> jax.Array:
    if not traces.is_array(value) or isinstance(value, tuple | list):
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


def _shapes(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def cast(arrays: list[Any], like: list[Any]) -> list[Any]:
    return [
        x
        if traces.is_key(x)
        else jnp.broadcast_to(jnp.asarray(x, old.dtype), old.shape)
        for x, old in zip(arrays, like, strict=True)
    ]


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


def _optimizer_error(name: str, error: Exception) -> Exception:
    hint = "If it takes only a number, pass schedule=lambda rate, steps: rate."
    if "'fast'" in str(error) or "LookaheadParams" in str(error):
        hint = "It needs its own kind of parameters, as optax.lookahead does."
    return (TypeError if isinstance(error, TypeError | AttributeError) else ValueError)(
        f"optimizers[{name!r}], called as factory(learning_rate=schedule), does not"
        f" work on this model: {error}\n{hint} An optimizer that needs a loop of its"
        " own can be compared with trial_loop."
    )
