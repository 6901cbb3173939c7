"""The compiled part of a sweep: some steps of one optimizer, on blocks of runs."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, PartitionSpec

from powergrad_optax import eval_params


class Run(NamedTuple):
    """What one run carries from step to step."""

    params: Any
    state: Any
    point: Any  # Flat. It and `value` stop changing when the run ends.
    value: Any
    seen: Any  # How many points came before the one that ended the run.
    latest: Any  # (point, value) if the run goes on after its end, else None.


def is_live(value: Any, target: Any) -> Any:
    return (value >= target) & (abs(value) < np.inf)


class Program:
    """One factory on one objective, with some keywords fixed and the rest traced.

    Building it traces the step, and so finds any error, but compiles nothing.
    """

    def __init__(
        self,
        objective: Callable[[Any], jax.Array],
        factory: Callable[..., optax.GradientTransformation],
        keywords: dict[str, jax.ShapeDtypeStruct],
        start: Any,
        go_on: bool,
    ) -> None:
        self.keywords, self.dtype = keywords, value_dtype(start)
        init, step = _define_run(objective, factory, self.dtype, go_on)
        self._init, self._step = jax.jit(init), jax.jit(step)
        self.run: Run = jax.eval_shape(self._init, keywords, start)
        self.axes: Run = self._find_axes()
        self._executables: dict[Any, Callable[[], Any]] = {}

    def _advance(self, keywords: Any, run: Run, target: Any, t0: Any, t1: Any) -> Run:
        """Looks at the points after t0, ..., t1 - 1 updates, and steps on from each."""
        run = jax.lax.cond(
            t0 == 0, lambda: self._init(keywords, run.params), lambda: run
        )
        return jax.lax.fori_loop(
            t0, t1, lambda _, run: self._step(keywords, run, target), run
        )

    def _find_axes(self) -> Run:
        """0 for the leaves of a `Run` that differ between runs, None for the others.

        A step count that all runs share keeps Adam's bias correction, and any
        schedule, a scalar. `vmap` works out which leaves those are, and tells a
        custom batching rule.
        """
        batched = []
        probe = jax.custom_batching.custom_vmap(lambda leaves: leaves)

        @probe.def_vmap
        def _(size: int, in_batched: Any, leaves: Any) -> Any:
            batched[:] = in_batched[0]
            return leaves, in_batched[0]

        def whole_run(keywords: Any, start: Any) -> Any:
            run, target = self._init(keywords, start), np.zeros((), self.dtype)
            run = jax.lax.fori_loop(
                0, 2, lambda _, run: self._step(keywords, run, target), run
            )
            return probe(jax.tree.leaves(run))

        jax.eval_shape(
            jax.vmap(whole_run), *_widen((self.keywords, self.run.params), 2)
        )
        return jax.tree.structure(self.run).unflatten(0 if b else None for b in batched)

    def text(self) -> str:
        """The step as StableHLO, constants and all."""
        target = np.zeros((), self.dtype)
        return self._step.lower(self.keywords, self.run, target).as_text()

    def _advance_blocks(self, keywords: Any, pool: Run, used: Any, *args: Any) -> Run:
        """Advances the first `used` blocks, one at a time to stay in cache."""
        advance = jax.vmap(self._advance, (0, self.axes, None, None, None), self.axes)

        def body(i: Any, new: Run) -> Run:
            block = map_axes(lambda x, _: x[i], lambda _, x: x, self.axes, new, pool)
            block = advance(jax.tree.map(lambda x: x[i], keywords), block, *args)
            return map_axes(
                lambda x, y: x.at[i].set(y), lambda _, y: y, self.axes, new, block
            )

        return (
            jax.lax.fori_loop(0, used, body, pool)
            if len(pool.value) > 1
            else body(0, pool)
        )

    def lower(self, shape: tuple[int, int], mesh: Mesh | None) -> Callable[[], Any]:
        """A function that gives the executable for (blocks, width) runs.

        It compiles on its first call, which any thread may make.
        """
        if (shape, mesh) not in self._executables:
            advance = self._advance_blocks
            if mesh is not None:
                split, same = PartitionSpec(None, mesh.axis_names), PartitionSpec()
                runs = map_axes(lambda _: split, lambda _: same, self.axes, self.run)
                advance = jax.shard_map(
                    advance,
                    mesh=mesh,
                    in_specs=(split, runs, same, same, same, same),
                    out_specs=runs,
                    check_vma=False,
                )
            pool = map_axes(
                lambda x: _widen(x, *shape), lambda x: x, self.axes, self.run
            )
            count, target = np.int32(0), np.zeros((), self.dtype)
            lowered = jax.jit(advance).lower(
                _widen(self.keywords, *shape), pool, count, target, count, count
            )
            self._executables[shape, mesh] = _once(functools.partial(_compile, lowered))
        return self._executables[shape, mesh]


def value_dtype(start: Any) -> np.dtype:
    is_double = any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(start))
    return np.dtype(np.float64 if is_double else np.float32)


def map_axes(
    each: Callable[..., Any], shared: Callable[..., Any], axes: Run, *runs: Run
) -> Run:
    """Maps `each` over the leaves that have an axis of runs, `shared` over the rest."""
    flat, structure = jax.tree.flatten(runs[0])
    columns = zip(flat, *map(jax.tree.leaves, runs[1:]), strict=True)
    return structure.unflatten(
        (shared if axis is None else each)(*leaves)
        for axis, leaves in zip(structure.flatten_up_to(axes), columns, strict=True)
    )


def _define_run(
    objective: Callable[[Any], jax.Array],
    factory: Callable[..., optax.GradientTransformation],
    dtype: np.dtype,
    go_on: bool,
) -> tuple[Callable[..., Run], Callable[..., Run]]:
    def value_fn(params: Any) -> jax.Array:
        return objective(params).astype(dtype)

    def flatten(point: Any) -> list[jax.Array]:
        flat = jnp.concatenate(
            [x.ravel().astype(dtype) for x in jax.tree.leaves(point)]
        )
        # Across runs, a few separate coordinates vectorise better than a short row.
        return jnp.split(flat, flat.size if flat.size <= 4 else 1)

    def init(keywords: Any, start: Any) -> Run:
        state = optax.tree.unwrap_random_key_data(factory(**keywords).init(start))
        point, value = flatten(start), jnp.asarray(np.finfo(dtype).max)
        run = Run(
            start, state, point, value, np.int32(0), (point, value) if go_on else None
        )
        return jax.tree.map(lambda x: jnp.array(x, jnp.result_type(x)), run)

    def step(keywords: Any, run: Run, target: jax.Array) -> Run:
        tx = optax.with_extra_args_support(factory(**keywords))
        state = jax.tree.map(
            _rewrap_key, jax.eval_shape(tx.init, run.params), run.state
        )
        value, grad = jax.value_and_grad(value_fn)(run.params)
        point = eval_params(state, run.params)
        updates, state = tx.update(
            grad, state, run.params, value=value, grad=grad, value_fn=value_fn
        )
        if point is not run.params:
            value = value_fn(point)
        latest = flatten(point), value
        live = is_live(run.value, target)
        point, value = optax.tree.where(live, latest, (run.point, run.value))
        new = Run(
            optax.apply_updates(run.params, updates),
            optax.tree.unwrap_random_key_data(state),
            point,
            value,
            seen=run.seen + is_live(value, target),
            latest=latest if go_on else None,
        )
        return jax.tree.map(lambda x, old: jnp.asarray(x, old.dtype), new, run)

    return init, step


def _rewrap_key(like: jax.ShapeDtypeStruct, leaf: jax.Array) -> jax.Array:
    """Between calls runs live in NumPy arrays, which cannot hold typed random keys."""
    is_key = jnp.issubdtype(like.dtype, jax.dtypes.prng_key)
    return jax.random.wrap_key_data(leaf) if is_key else leaf


def _widen(tree: Any, *axes: int) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(axes + x.shape, x.dtype), tree)


def _compile(lowered: Any) -> Any:
    try:
        # Blocks stay in the cache, so the wider vectors of AVX-512 pay.
        return lowered.compile({"xla_cpu_prefer_vector_width": 512})
    except jax.errors.JaxRuntimeError:  # XLA does not promise to keep its options.
        return lowered.compile()


def _once(make: Callable[[], Any]) -> Callable[[], Any]:
    lock, cached = threading.Lock(), functools.cache(make)

    def get() -> Any:
        with lock:
            return cached()

    return get
