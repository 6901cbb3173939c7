"""`h_soap` on a mesh, and under `shard_map`."""

import contextlib
import functools
import re

import chex
import flax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from optax.contrib import MuonDimensionNumbers as Axes

import powergrad_optax as pg

pytestmark = pytest.mark.cpu

# The factors have full rank, so that rounding cannot choose their bases.
SHAPES = {"square": (8, 8), "stack": (4, 4, 2), "long": (16, 4), "bias": (2,), "s": ()}
SPECS = {
    "square": P("x", "y"),
    "stack": P("x", None, "y"),
    "long": P(("x", "y")),
    "bias": P("y"),
    "s": P(),
}
TX = pg.h_soap(1.0, weight_decay=0.1, precondition_frequency=2, max_precond_dim=8)
AXIS_TYPES = [AxisType.Auto, AxisType.Explicit]


def draw(seed, shapes=SHAPES):
    rng = np.random.default_rng(seed)
    return {name: rng.standard_normal(shape, "f") for name, shape in shapes.items()}


def six_steps(update, place=lambda x: x):
    params = place(draw(0))
    state = TX.init(params)
    for t in range(6):
        updates, state = update(place(draw(t)), state, params)
    return updates, state


def assert_unsharded_result(updates):
    want, _ = six_steps(TX.update)
    chex.assert_trees_all_close(*jax.device_get((updates, want)), atol=1e-3)


@pytest.mark.parametrize("axis_type", AXIS_TYPES)
def test_sharded_parameters_give_the_unsharded_result(axis_type):
    mesh = jax.make_mesh((4, 2), ("x", "y"), axis_types=(axis_type,) * 2)
    shardings = {name: NamedSharding(mesh, spec) for name, spec in SPECS.items()}
    with jax.set_mesh(mesh):
        params = jax.device_put(draw(0), shardings)
        # A compiled step takes its own state back only if the shardings stay.
        compiled = jax.jit(TX.update).lower(params, TX.init(params), params).compile()
        updates, state = six_steps(compiled, lambda x: jax.device_put(x, shardings))
    assert_unsharded_result(updates)
    for tree in updates, state[0].mu, state[0].nu:
        for name, leaf in tree.items():
            assert leaf.sharding.is_equivalent_to(shardings[name], leaf.ndim)


@pytest.mark.parametrize("axis_type", AXIS_TYPES)
def test_sharded_arrays_with_no_current_mesh(axis_type):
    mesh = jax.make_mesh((4, 2), ("x", "y"), axis_types=(axis_type,) * 2)
    shardings = {name: NamedSharding(mesh, spec) for name, spec in SPECS.items()}
    update = jax.jit(TX.update)
    assert_unsharded_result(
        six_steps(update, lambda x: jax.device_put(x, shardings))[0]
    )


@pytest.mark.parametrize("axis_type", AXIS_TYPES)
def test_independent_runs_on_each_device(axis_type):
    @jax.jit
    @jax.vmap
    def run(gradients):
        def step(state, g):
            return TX.update(g, state, g)[::-1]

        return jax.lax.scan(step, TX.init(gradients[0]), gradients)[1]

    gradients = np.random.default_rng(0).standard_normal((4, 6, 3, 3), "f")
    want = np.asarray(run(gradients))
    with jax.set_mesh(jax.make_mesh((2,), ("x",), axis_types=(axis_type,))):
        got = run(jax.device_put(gradients, P("x")))
    np.testing.assert_allclose(got, want, atol=1e-3)


def test_optax_s_recipe_for_the_shardings_of_a_state():
    mesh = jax.make_mesh((4, 2), ("x", "y"), axis_types=(AxisType.Auto,) * 2)
    specs = optax.tree.map_params(
        TX,
        lambda _, spec: spec,
        jax.eval_shape(TX.init, draw(0)),
        SPECS,
        transform_non_params=lambda _: P(),
    )
    with jax.set_mesh(mesh):
        updates, state = six_steps(jax.jit(TX.update, out_shardings=(SPECS, specs)))
    assert_unsharded_result(updates)
    assert state[0].nu["square"].sharding.spec == SPECS["square"]


@pytest.mark.parametrize("axis_type", AXIS_TYPES)
def test_shard_map_with_whole_leaves_and_a_split_batch(axis_type):
    def update(grads, state, params):
        share = (jax.lax.axis_index("x") + 1) / 1.5
        mean = jax.lax.pmean(optax.tree.scale(share, grads), "x")
        return TX.update(mean, state, params)

    mesh = jax.make_mesh((2,), ("x",), axis_types=(axis_type,))
    with jax.set_mesh(mesh):
        mapped = jax.jit(jax.shard_map(update, in_specs=P(), out_specs=P()))
        updates, _ = six_steps(mapped)
    assert_unsharded_result(updates)


def test_shard_map_refuses_blocks_of_a_leaf():
    def update(block):
        params = {"w": block}
        return TX.update(params, TX.init(params), params)[0]

    mesh = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Auto,))
    mapped = jax.shard_map(update, mesh=mesh, in_specs=P("x"), out_specs=P("x"))
    with pytest.raises(ValueError, match=r"whole leaves.*\['w'\].*\['x'\].*jax\.jit"):
        jax.jit(mapped)(jnp.ones((8, 4)))


@pytest.mark.parametrize("axis_type", AXIS_TYPES)
def test_nnx_variables_with_sharding_annotations(axis_type):
    if axis_type == AxisType.Explicit and flax.__version__ == "0.12.0":
        pytest.skip("This Flax cannot build the model under an explicit mesh.")
    mesh = jax.make_mesh((4, 2), ("x", "y"), axis_types=(axis_type,) * 2)
    init = nnx.with_partitioning(nnx.initializers.normal(1.0), ("x", "y"))
    train = nnx.jit(lambda m, o: o.update(m, nnx.state(m)))
    with jax.set_mesh(mesh):
        model = nnx.Linear(4, 6, kernel_init=init, rngs=nnx.Rngs(0))
        before = np.asarray(model.kernel[...])
        optimizer = nnx.Optimizer(model, pg.h_soap(1.0, 1), wrt=nnx.Param)
        for _ in range(2):
            train(model, optimizer)
    # In the gradient's own bases, each of its four singular values steps by 1.
    step = 2 * before / np.linalg.norm(before)
    np.testing.assert_allclose(model.kernel[...], before - step, atol=1e-4)


STACKS = {"a": (8, 4, 4), "b": (8, 4, 4), "heads": (6, 4, 2, 3), "grid": (4, 2, 3, 3)}
ALONG = {"a": P("x"), "b": P(("y", "x")), "heads": P(None, "x"), "grid": P("x", "y")}
MATRICES = {"a": Axes(1, 2), "b": Axes(1, 2), "heads": Axes(0, (2, 3))}
MATRICES["grid"] = Axes(2, 3)
STACKED = pg.h_soap(1.0, matrices=MATRICES, precondition_frequency=2)


def step_stacks(update, place=lambda x: x):
    state = STACKED.init(place(draw(0, STACKS)))
    for t in range(6):
        updates, state = update(place(draw(t, STACKS)), state)
    return updates, state


def assert_stacks_step_alone(updates):
    want, _ = step_stacks(jax.jit(STACKED.update))
    chex.assert_trees_all_close(*jax.device_get((updates, want)), atol=2e-3)


def traffic(compiled):
    return re.findall(r" (all-[a-z-]+|collective-[a-z-]+)\(", compiled.as_text())


@pytest.mark.parametrize("axis_type", AXIS_TYPES)
@pytest.mark.parametrize("is_current", [True, False])
def test_a_stack_that_is_split_along_itself_communicates_nothing(axis_type, is_current):
    mesh = jax.make_mesh((4, 2), ("x", "y"), axis_types=(axis_type,) * 2)
    shardings = {name: NamedSharding(mesh, spec) for name, spec in ALONG.items()}
    place = functools.partial(jax.device_put, device=shardings)
    with jax.set_mesh(mesh) if is_current else contextlib.nullcontext():
        params = place(draw(0, STACKS))
        first = STACKED.init(params)
        compiled = jax.jit(STACKED.update).lower(params, first).compile()
        updates, last = step_stacks(compiled, place)
    assert not traffic(compiled)
    assert_stacks_step_alone(updates)
    for state in first[0], last[0]:
        for name, spec in (ALONG | {"heads": P("x")}).items():
            kept = state.scale[name], state.factors[name], state.bases[name]
            for x in jax.tree.leaves(kept):
                assert x.sharding.is_equivalent_to(NamedSharding(mesh, spec), x.ndim)


@pytest.mark.parametrize("axis_type", AXIS_TYPES)
def test_a_stack_whose_matrices_are_split_too(axis_type):
    mesh = jax.make_mesh((4, 2), ("x", "y"), axis_types=(axis_type,) * 2)
    specs = ALONG | {
        "a": P("x", "y"),
        "b": P(None, "y", "x"),
        "heads": P(None, "x", "y"),
    }
    with jax.set_mesh(mesh):
        params = jax.device_put(draw(0, STACKS), specs)
        compiled = jax.jit(STACKED.update).lower(params, STACKED.init(params)).compile()
        updates, _ = step_stacks(compiled, lambda x: jax.device_put(x, specs))
    assert traffic(compiled)
    assert_stacks_step_alone(updates)


@pytest.mark.usefixtures("jax_settings")
def test_a_split_stack_under_xla_s_older_partitioner():
    if "jax_use_shardy_partitioner" not in jax.config.values:
        pytest.skip("This JAX has only one.")
    jax.config.update("jax_use_shardy_partitioner", False)
    mesh = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Auto,))
    place = functools.partial(jax.device_put, device=NamedSharding(mesh, P("x")))
    assert_stacks_step_alone(step_stacks(jax.jit(STACKED.update), place)[0])


def test_a_state_whose_factors_the_user_has_split():
    mesh = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Auto,))

    def along_last(x):
        is_even = x.ndim and x.shape[-1] % 2 == 0
        return NamedSharding(mesh, P(*[None] * (x.ndim - 1), "x") if is_even else P())

    params = draw(0, STACKS)
    both = jax.tree.map(along_last, (params, STACKED.init(params)))
    update = jax.jit(STACKED.update, in_shardings=both, out_shardings=both)
    assert_stacks_step_alone(step_stacks(update)[0])


@pytest.mark.parametrize("axis_type", AXIS_TYPES)
@pytest.mark.parametrize("shape", [(2, 1), (2, 2)])
def test_shard_map_takes_a_stack_that_find_matrices_has_seen(axis_type, shape):
    def apply(w, x):
        return jax.lax.scan(lambda x, w: (jnp.tanh(x @ w), None), x, w)[0]

    def run(matrices, gradients):
        tx = pg.h_soap(1.0, matrices=matrices, precondition_frequency=2)
        state = tx.init(gradients[0])
        return jax.lax.scan(lambda s, g: tx.update(g, s)[::-1], state, gradients)[1]

    def mapped(matrices, spec):
        f = functools.partial(run, matrices)
        f = jax.shard_map(f, in_specs=spec, out_specs=spec, axis_names={"x"})
        with jax.set_mesh(jax.make_mesh(shape, ("x", "y"), (axis_type,) * 2)):
            return jax.jit(f)(jax.device_put(g, spec))

    g = np.random.default_rng(0).standard_normal((6, 4, 8, 8), "f")
    found = pg.find_matrices(apply, g[0], np.ones(8))
    np.testing.assert_allclose(mapped(found, P(None, "x")), run(found, g), atol=1e-3)
    for matrices, spec in (Axes(1, 2), P(None, "x")), (found, P(None, None, "x")):
        with pytest.raises(ValueError, match=r"shard_map.*jax\.jit"):
            mapped(matrices, spec)
