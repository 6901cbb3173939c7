"""What every transformation and optimizer must do under JAX, Optax and Flax."""

import inspect
import re

import chex
import flax.linen
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from flax.training.train_state import TrainState
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import powergrad_optax as pg
from tests.core.cases import (
    AFTER_MOMENTUM,
    BARE,
    DESCENTS,
    ON_MATRICES,
    OPTIMIZERS,
    assert_close,
    bowl,
    for_stacks,
    layer_params,
    readings,
    run,
    shared,
    started,
    step,
    walk,
)

FLOATS = [jnp.float16, jnp.bfloat16, jnp.float32, jnp.float64]
# Each of these only passes its arguments on to links that another one has too. So they
# meet the tests that are marked `for_every_factory`, and no others.
SHORTHANDS = "h_gd", "h_adam", "scale_by_power", "power_gradient", "scale_by_soap"
DISTINCT = [name for name in DESCENTS if name not in SHORTHANDS]
for_every_factory = pytest.mark.parametrize("name", DESCENTS)


@pytest.fixture(params=DISTINCT)
def name(request):
    return request.param


@pytest.fixture
def make(name):
    return DESCENTS[name]


@for_every_factory
def test_jit_compiles_once_and_agrees_with_eager(make):
    tx, traces = make(0.7), []

    @jax.jit
    def jitted(params, state):
        traces.append(None)
        return step(tx, params, state)

    fast = slow = layer_params(), tx.init(layer_params())
    for _ in range(3):
        fast, slow = jitted(*fast), step(tx, *slow)
    assert len(traces) == 1
    assert_close(fast, slow)
    assert bowl(fast[0]) < bowl(layer_params())


def test_vmap_over_parameters(make):
    starts = jnp.stack([layer_params()["w"], layer_params()["w"] ** 2 / 8])
    batched = jax.vmap(lambda p: run(make(), p)[0])(starts)
    assert_close(batched, jnp.stack([walk(make(), p)[0] for p in starts]))


@for_every_factory
def test_vmap_over_H(make):
    exponents, start = [0.0, 0.5, 1.0, 1.2], layer_params()["w"]
    batched = jax.vmap(lambda H: run(make(H), start)[0])(jnp.array(exponents))
    assert_close(batched, jnp.stack([walk(make(H), start)[0] for H in exponents]))


@pytest.mark.parametrize("dtype", FLOATS)
def test_scan_and_cond_keep_dtypes(x64, name, dtype):
    tx, params = (BARE[name](jnp.float64(0.7)), layer_params(dtype)["w"])
    first = params, tx.init(params)

    def maybe(carry, go):
        return jax.lax.cond(go, lambda c: step(tx, *c), lambda c: c, carry), None

    last, _ = jax.lax.scan(maybe, first, jnp.array([True, False, True]))
    chex.assert_trees_all_equal_shapes_and_dtypes(first, last)
    chex.assert_tree_all_finite(last[0])
    chex.assert_trees_all_equal_dtypes(jax.eval_shape(tx.update, *first)[0], params)


@pytest.mark.parametrize("chained", [False, True])
@for_every_factory
def test_extra_arguments_are_ignored(name, chained):
    tx, params = BARE[name](), layer_params()
    tx = optax.chain(tx, optax.identity()) if chained else tx
    state = started(tx, params)
    got = tx.update(params, state, params, value=1.0, unheard_of="x")
    chex.assert_trees_all_equal(got, tx.update(params, state, params))


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
@for_every_factory
def test_inject_hyperparams(name, dtype):
    factory, params = getattr(pg, name), layer_params(dtype)["w"]
    args = [0.01] if name in OPTIMIZERS | AFTER_MOMENTUM else []
    tx = optax.inject_hyperparams(factory, hyperparam_dtype=jnp.float32)(*args)
    state = tx.init(params)
    changed = {
        k: 0.7 for k in ("H", "H0") if k in inspect.signature(factory).parameters
    }
    state.hyperparams.update(jax.tree.map(jnp.float32, changed))
    got, _ = run(tx, params, state=state)
    want, _ = run(factory(**state.hyperparams), params)
    assert_close(got, want)
    assert state.hyperparams.keys() >= changed.keys()


def test_multi_steps_takes_the_power_of_the_mean(make):
    tx, params = optax.MultiSteps(make(), 2), layer_params()["w"]
    update, state, plain = jax.jit(tx.update), tx.init(params), make().init(params)
    for _ in range(2):
        _, state = update(optax.tree.scale(3, params), state, params)
        got, state = update(optax.tree.scale(-1, params), state, params)
        want, plain = make().update(params, plain, params)
        assert_close(got, want)


def test_masked(make):
    tx, params = optax.masked(make(), {"w": True, "b": False}), layer_params()
    got, _ = tx.update(params, started(tx, params), params)
    want, _ = make().update(params, started(make(), params), params)
    assert_close(got, {"w": want["w"], "b": params["b"]})


def test_partition_gives_each_group_its_exponent(make):
    exponents, params = {"w": 0.5, "b": 1.2}, layer_params()
    tx = optax.partition(jax.tree.map(make, exponents), {"w": "w", "b": "b"})
    want = {k: walk(make(H), [params[k]])[0][0] for k, H in exponents.items()}
    assert_close(walk(tx, params)[0], want)


def test_non_finite_gradients_stay_visible(make):
    tx, params = make(), layer_params()["w"]
    guarded = optax.apply_if_finite(tx, 5)
    update = jax.jit(guarded.update)
    for bad in np.nan, np.inf, -np.inf:
        grads = params.at[0, 0].set(bad)
        assert not jnp.isfinite(tx.update(grads, tx.init(params))[0][0, 0])
        updates, state = update(grads, guarded.init(params), params)
        assert not updates.any()
        chex.assert_trees_all_equal(state.inner_state, tx.init(params))


@pytest.mark.parametrize(
    ("name", "marks"),
    [
        ("h_nag", "bw"),
        ("ht_adam", "bbww"),
        ("h_amsgrad", "bbww"),
        ("track_orbit", "bw"),
        ("h_muon", "bbw"),
        ("h_soap", "bbww"),
        ("power_step", "bw"),
    ],
)
def test_map_params_finds_the_parameter_shaped_state(make, marks):
    tx, params = make(), layer_params()
    state, names = tx.init(params), {x.shape: name for name, x in params.items()}

    def is_masked(x):
        return isinstance(x, optax.MaskedNode)

    marked = optax.tree.map_params(
        tx,
        lambda x, name: x if is_masked(x) else name,
        state,
        {"w": "w", "b": "b"},
        is_leaf=is_masked,
    )
    for mark, leaf in zip(*map(jax.tree.leaves, (marked, state)), strict=True):
        assert (mark if isinstance(mark, str) else None) == names.get(leaf.shape)
    found = sorted(x for x in jax.tree.leaves(marked) if isinstance(x, str))
    assert "".join(found) == marks


def test_init_under_eval_shape(make):
    tx = make()
    shapes = jax.eval_shape(tx.init, jax.eval_shape(layer_params))
    chex.assert_trees_all_equal_shapes_and_dtypes(shapes, tx.init(layer_params()))


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("H", [0.5, 0.7])
# The factors of `h_soap` sum over the shards, so it has test_sharded_soap.py.
@pytest.mark.parametrize("name", [name for name in DISTINCT if name != "h_soap"])
@pytest.mark.cpu
def test_sharding_is_kept_without_communication(name, make, H, axis_type):
    mesh = jax.make_mesh((8,), ("x",), axis_types=(axis_type,))
    tx, plain = make(H), {"w": layer_params()["w"]}
    if name in ON_MATRICES:  # A split matrix must communicate, so this is a stack.
        w = plain["w"] + jnp.arange(8.0).reshape(8, 1, 1)
        plain = {"w": w, "b": w[:, 0]}
    want, _ = tx.update(plain, tx.init(plain), plain)
    with jax.set_mesh(mesh):
        params = jax.device_put(plain, NamedSharding(mesh, P("x")))
        args = params, tx.init(params), params
        compiled = jax.jit(tx.update).lower(*args).compile()
        updates, state = compiled(*args)
    assert_close(updates, want)
    for leaf in jax.tree.leaves((updates, state)):
        assert leaf.ndim == 0 or leaf.sharding.is_equivalent_to(
            params["w"].sharding, leaf.ndim
        )
    traffic = re.findall(r"(\S+) (all-[a-z-]+|collective-\w+)\(", compiled.as_text())
    # A norm over the whole tree needs one sum of a scalar; the power needs nothing.
    assert traffic == ([("f32[]", "all-reduce")] if name == "track_orbit" else [])


@pytest.mark.cpu
def test_inside_shard_map(name):
    mesh = jax.make_mesh((4, 2), ("x", "y"), axis_types=(AxisType.Auto,) * 2)
    params = layer_params()
    if name in ON_MATRICES:  # Each device must hold whole matrices.
        w = params["w"] + jnp.arange(8.0).reshape(4, 2, 1, 1) / 8
        params = {"w": w, "b": w[:, :, 0]}
    tx = for_stacks(name, params)

    def steps(params):
        first = params, tx.init(params)
        params, state = jax.lax.fori_loop(
            0, 3, lambda _, c: walk(tx, c[0], 1, c[1]), first
        )
        return params, state, readings(state, params)

    def specs(tree):
        split = P() if name == "h_soap" else P("x", "y")  # It needs whole leaves.
        return jax.tree.map(lambda x: split if x.ndim >= 2 else P(), tree)

    moved, state = walk(tx, params)
    want = moved, state, readings(state, moved)
    mapped = jax.shard_map(
        steps, mesh=mesh, in_specs=(specs(params),), out_specs=specs(want)
    )
    assert_close(jax.jit(mapped)(params), want)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.cpu
def test_init_takes_abstract_parameters_and_their_sharding(name, make, axis_type):
    mesh = jax.make_mesh((8,), ("x",), axis_types=(axis_type,))
    sharding = NamedSharding(mesh, P("x"))
    dtypes = [jnp.float32, jnp.bfloat16, jnp.int32]
    shapes = [jax.ShapeDtypeStruct((8, 4), d, sharding=sharding) for d in dtypes]
    want = jax.device_get(make().init([jnp.ones((8, 4), d) for d in dtypes]))
    with jax.set_mesh(mesh):
        state = make().init(shapes)
    chex.assert_trees_all_equal(jax.device_get(state), want, strict=True)
    for leaf in jax.tree.leaves(state):
        is_factor_or_basis = name == "h_soap" and leaf.shape in [(8, 8), (4, 4)]
        if leaf.ndim == 0 or is_factor_or_basis:
            assert leaf.sharding.is_fully_replicated
        else:
            assert leaf.sharding.is_equivalent_to(sharding, 2)


def test_export_with_symbolic_sizes(name):
    tx, params = BARE[name](0.7), layer_params()

    def steps(params):
        params, state = walk(tx, params, 2)
        return params, readings(state, params)

    shapes = jax.export.symbolic_args_specs(params, {"w": "n, m", "b": "k"})
    export = jax.export.export(jax.jit(steps))
    # The sizes decide the reading, the shorter side, and which axes get a basis.
    if name in (*ON_MATRICES, "h_soap"):
        with pytest.raises(Exception, match="Symbolic dimension comparison"):
            export(shapes)
        long = "k + 1024" if name == "h_soap" else "k"
        params["b"] = jnp.resize(params["b"], 1030)
        shapes = jax.export.symbolic_args_specs(params, {"w": "_, _", "b": long})
    assert_close(export(shapes).call(params), steps(params))


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.complex64])
def test_debugging_raises_no_false_alarm(name, dtype):
    values = jnp.array([0, -1e-37, 1e3, 0], dtype)
    params = [values, jnp.diag(values), jnp.zeros((4, 4), dtype)]
    for H in 0, 0.5, 0.7, 1.5:
        with jax.debug_infs(True), jax.debug_nans(True), jax.disable_jit():
            moved, state = walk(BARE[name](H), params, 2)
            got = readings(state, moved)
        chex.assert_tree_all_finite((moved, state, got))


@for_every_factory
def test_strict_promotion(x64, name):
    def steps(params):
        params, state = walk(BARE[name](0.7), params, 2)
        return params, readings(state, params)["point"]

    params = [jax.ShapeDtypeStruct((4, 4), d) for d in [*FLOATS, jnp.complex64]]
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        for got in jax.eval_shape(steps, params):
            chex.assert_trees_all_equal_dtypes(got, params)


@pytest.mark.parametrize("subtree", [False, True])
def test_a_parameter_without_a_gradient_stands_still(name, subtree):
    tx, params = BARE[name](), layer_params()
    params["b"] = [params["b"]] * 2 if subtree else params["b"]
    params, before = walk(tx, params, 1)
    updates, after = tx.update(params | {"b": None}, before, params)
    assert updates["b"] is None
    assert_close(updates["w"], tx.update(params, before, params)[0]["w"])
    chex.assert_trees_all_equal_shapes_and_dtypes(before, after)
    for field in "mu", "nu", "lookahead", "trace":
        if (old := optax.tree.get(before, field)) is not None:
            chex.assert_trees_all_equal(optax.tree.get(after, field)["b"], old["b"])


def test_lookahead_may_reset_the_state(make):
    tx = optax.lookahead(make(), 2, 1.0, reset_state=True)
    params = optax.LookaheadParams.init_synced(layer_params())
    state = tx.init(params)
    for _ in range(2):
        updates, state = tx.update(optax.tree.scale(2, params.fast), state, params)
        params = optax.apply_updates(params, updates)
    assert_close(params.slow, walk(make(), layer_params(), 2)[0])
    assert_close(state.fast_state, make().init(layer_params()))


def test_numpy_and_python_leaves(make):
    params = {"w": np.asarray(layer_params()["w"], float), "b": 1.5}
    state = jax.device_get(make().init(params))
    want = walk(make(), jax.tree.map(jnp.float32, params))
    assert_close(walk(make(), params, state=state), want)


def test_flax_nnx(make):
    model = nnx.Linear(8, 4, rngs=nnx.Rngs(0))
    want, _ = walk(make(), nnx.state(model))
    optimizer = nnx.Optimizer(model, make(), wrt=nnx.Param)

    @nnx.jit
    def train(model, optimizer):
        optimizer.update(model, nnx.grad(lambda m: bowl(nnx.state(m)))(model))

    for _ in range(3):
        train(model, optimizer)
    assert_close(jax.tree.leaves(nnx.state(model)), jax.tree.leaves(want))


def test_flax_linen(make):
    model, x = flax.linen.Dense(4), jnp.eye(8) + 0.25
    params = model.init(jax.random.key(0), x)

    def loss(params):
        return jnp.mean(model.apply(params, x) ** 2)

    state = TrainState.create(apply_fn=model.apply, params=params, tx=make())
    train = jax.jit(lambda s: s.apply_gradients(grads=jax.grad(loss)(s.params)))
    want = step(state.tx, *step(state.tx, params, state.opt_state, loss), loss)[0]
    assert_close(train(train(state)).params, want)


def test_trees_with_none_empty_and_masked_leaves(name, make):
    extras = {"activation": None, "empty": jnp.zeros((0, 2)), "m": optax.MaskedNode()}
    params, state = walk(make(), layer_params() | extras)
    assert_close(params, run(shared(name), layer_params())[0] | extras)
    assert pg.eval_params(state, params)["activation"] is None


def test_integer_parameters_with_float0_gradients(name):
    tx = BARE[name]()
    params = {"n": jnp.ones((4, 4, 4), int), "x": layer_params()["w"]}
    grads = jax.grad(lambda p: bowl(p["x"]), allow_int=True)(params)
    state, alone = tx.init(params), tx.init(params["x"])
    for _ in range(2):
        updates, state = tx.update(grads, state, params)
        want, alone = tx.update(grads["x"], alone)
        assert updates["n"].dtype == jax.dtypes.float0
        assert_close(updates["x"], want)
