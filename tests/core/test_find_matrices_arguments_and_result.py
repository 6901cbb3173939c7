"""What `find_matrices` takes, and what its result serves."""

import pickle

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen as nn
from flax import nnx
from optax.contrib import MuonDimensionNumbers as Axes

import powergrad_optax as pg
from tests.core import models
from tests.core.cases import first_update
from tests.core.models import KEY, by_name, shaped

TOKENS = jax.ShapeDtypeStruct((1, 8), jnp.int32)


def call(model, x):
    return model(x)


def muon(matrices):
    return optax.contrib.muon(0.1, muon_weight_dimension_numbers=matrices)


@pytest.fixture(scope="module")
def transformer():
    """Names cannot read it, since it is scanned and has no biases."""
    variables = models.linen_transformer(scan=True, bias=False)
    apply = models.LinenTransformer(scan=True, bias=False).apply
    return variables, pg.find_matrices(apply, variables, TOKENS)


def test_it_serves_the_whole_and_its_parts_after_pickling(transformer):
    variables, matrices = transformer
    matrices = pickle.loads(pickle.dumps(matrices))
    assert by_name(matrices(variables)) == models.block(1)
    assert by_name(matrices(variables["params"])) == models.block(1)
    up = variables["params"]["block"]["up"]
    assert matrices(up) == {"kernel": (1, 2)}
    assert matrices(up["kernel"]) == (1, 2)
    assert matrices({"up": shaped({"kernel": (2, 16, 40)})})["up"]["kernel"] == (1, 2)


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ({"up": {"kernel": (6, 16, 40)}, "new": (4, 4)}, "never saw the leaf 'new'"),
        ({"up": {"kernel": (6, 16, 40)}, "head": {"bias": (50,)}}, "never saw"),
        ({"up": {"kernel": (16, 40)}}, r"'up/kernel' has the shape \(16, 40\)"),
        ({"up": {"kernel": (6, 16, 20)}}, r"saw \(6, 16, 40\).*shard_map"),
    ],
)
def test_other_leaves_are_refused(transformer, shapes, message):
    with pytest.raises(ValueError, match=message):
        transformer[1](shaped(shapes))


def test_the_shortest_prefix_wins_and_a_tie_must_read_alike():
    def apply(p, x):
        return x @ p["a"]["w"] @ p["b"]["w"].T @ p["a"]["v"] @ p["b"]["v"] @ p["u"]

    layer = dict.fromkeys("wv", (8, 8))
    params = shaped({"a": layer | {"u": (8,)}, "b": layer, "u": (8, 8)})
    matrices = pg.find_matrices(apply, params, shaped((8,)))
    assert matrices(shaped({"v": (8, 8)})) == {"v": (0, 1)}
    assert matrices(shaped({"u": (8, 8)})) == {"u": None}
    with pytest.raises(ValueError, match="fit both 'a' and 'b'"):
        matrices(shaped({"w": (8, 8)}))


def test_the_table_gives_the_reason_from_use():
    def apply(p, tokens):
        return (p["head"][tokens] + p["mix"]) @ p["embed"] @ p["ruled"] @ p["w"]

    shapes = {"head": (9, 8), "mix": (8, 8), "embed": (8, 8), "w": (8, 9)}
    params = shaped(shapes | {"ruled": (8, 8)})
    matrices = pg.find_matrices(apply, params, TOKENS, rules={"ruled": None})
    assert pg.matrix_table(params, matrices).splitlines()[1:-1] == [
        "embed  (8, 8)  a matrix of 8 × 8 (in a product)",
        "head   (9, 8)  Adam (an embedding)",
        "mix    (8, 8)  Adam (in no product)",
        "ruled  (8, 8)  Adam (your rule)",
        "w      (8, 9)  Adam (an output head)",
    ]


class Net(nnx.Module):
    def __init__(self):
        rngs = nnx.Rngs(0)
        self.first = nnx.Linear(6, 8, rngs=rngs)
        self.norm = nnx.BatchNorm(8, rngs=rngs)
        self.drop = nnx.Dropout(0.5, rngs=rngs)
        self.layers = nnx.vmap(
            lambda key: nnx.Linear(8, 8, use_bias=False, rngs=nnx.Rngs(key))
        )(jax.random.split(KEY, 4))
        self.last = nnx.Linear(8, 5, rngs=rngs)

    def __call__(self, x):
        layers = nnx.scan(lambda x, f: f(x), out_axes=nnx.Carry)
        return self.last(layers(self.drop(self.norm(self.first(x))), self.layers))


def numbers(model):
    def plain(x):
        is_key = jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
        return np.array(jax.random.key_data(x) if is_key else x)

    return list(map(plain, jax.tree.leaves(model)))


@pytest.mark.parametrize("build", [lambda m: pg.h_muon(0.1, matrices=m), muon])
def test_an_nnx_model_is_left_as_it_was_and_its_optimizer_is_served(build):
    model = Net()
    before = numbers(model)
    matrices = pg.find_matrices(call, model, jnp.ones((3, 6)))
    chex.assert_trees_all_equal(numbers(model), before)
    want = {"first": (0, 1), "layers": (1, 2)}
    assert by_name(matrices(nnx.state(model, nnx.Param))) == want
    abstract = pg.find_matrices(call, nnx.eval_shape(Net), shaped((3, 6)))
    assert by_name(abstract(model)) == want

    plain = nnx.to_pure_dict(nnx.state(model, nnx.Param))
    optimizer = nnx.Optimizer(model, build(matrices), wrt=nnx.Param)
    nnx.jit(lambda m, o: o.update(m, nnx.state(m, nnx.Param)))(model, optimizer)
    axes = pg.matrix_axes(plain, {"layers": Axes(1, 2), "last": None})
    chex.assert_trees_all_close(
        nnx.to_pure_dict(nnx.state(model, nnx.Param)),
        optax.apply_updates(plain, first_update(build(lambda _: axes), plain)),
        atol=1e-5,
    )


def test_a_variable_under_two_paths_is_one_parameter():
    layer = nnx.Linear(8, 8, rngs=nnx.Rngs(0))
    model = nnx.Dict(a=layer, b=layer, unused=layer)
    matrices = pg.find_matrices(lambda m, x: m.a(m.b(x)), model, jnp.ones(8))
    assert by_name(matrices(nnx.state(model))) == {"a": (0, 1)}


@pytest.mark.parametrize("build", [lambda m: pg.h_muon(0.1, matrices=m), muon])
def test_an_equinox_model_keeps_its_functions_and_numbers(build):
    mlp = eqx.nn.MLP(6, 5, 8, 2, key=KEY)
    model = eqx.nn.Sequential([eqx.nn.Dropout(0.5, inference=True), mlp])
    matrices = pg.find_matrices(call, model, jnp.ones(6))
    params = eqx.filter(model, eqx.is_array)
    want = {f"layers/1/layers/{i}": (1, 0) for i in (0, 1)}
    assert by_name(matrices(model)) == by_name(matrices(params)) == want
    axes = pg.matrix_axes(params, {"layers/2": None})
    got, want = (first_update(build(x), params) for x in (matrices, lambda _: axes))
    chex.assert_trees_all_equal(got, want)


def test_linen_s_boxes_and_other_collections():
    class Model(nn.Module):
        @nn.compact
        def __call__(self, x):
            init = nn.with_partitioning(nn.initializers.normal(), ("x", None))
            x = nn.BatchNorm(False)(nn.Dense(8, kernel_init=init, name="a")(x))
            return nn.Dense(8)(x)

    x = jnp.ones((2, 6))
    variables = jax.eval_shape(Model().init, KEY, x)
    matrices = pg.find_matrices(
        lambda v, x: Model().apply(v, x, mutable="batch_stats"), variables, x
    )
    for params in variables["params"], nn.unbox(variables["params"]):
        assert by_name(matrices(params)) == {"a": (0, 1)}


@pytest.fixture(scope="module")
def stack():
    rng = np.random.default_rng(0)
    params = {"w": np.float32(rng.normal(size=(2, 8, 8))), "b": np.ones(8, "f")}
    return params, pg.find_matrices(
        lambda p, x: x @ p["w"][0] @ p["w"][1] + p["b"], params, params["b"]
    )


def test_it_serves_a_group_of_a_partition(stack):
    params, matrices = stack
    tx = pg.h_muon(0.1, matrices=matrices)
    groups = optax.partition({0: tx, 1: tx}, {"w": 0, "b": 1})
    chex.assert_trees_all_equal(first_update(groups, params), first_update(tx, params))
    state = tx.init(params)
    chex.assert_trees_all_equal(optax.tree.map_params(tx, jnp.abs, state), state)


def test_injection_asks_for_static_args(stack):
    params, matrices = stack
    with pytest.raises(TypeError, match='static_args="matrices"'):
        optax.inject_hyperparams(pg.h_muon)(0.1, matrices=matrices).init(params)
    tx = optax.inject_hyperparams(pg.h_muon, "matrices")(0.1, matrices=matrices)
    want = first_update(pg.h_muon(0.1, matrices=matrices), params)
    chex.assert_trees_all_close(first_update(tx, params), want, atol=1e-5)


def test_bad_arguments_are_named(stack):
    params, _ = stack
    for inputs in (), ((2, 8),):
        with pytest.raises(ValueError, match="needs the model's inputs"):
            pg.find_matrices(lambda p, *_: p["w"], params, *inputs)
    with pytest.raises(ValueError, match="this Dense holds none"):
        pg.find_matrices(call, nn.Dense(4), jnp.ones(4))
    with pytest.raises(ValueError, match="matches no path"):
        pg.find_matrices(call, params, jnp.ones(4), rules={"kernel": None})


def test_a_thousand_rules_on_billions_of_parameters():
    def apply(params, x):
        for w in params:
            x = x @ w
        return x

    params = [shaped((4096, 4096))] * 1001
    rules = {f"^{i}$": Axes(1, 0) for i in range(1000)}
    axes = pg.find_matrices(apply, params, shaped((4096,)), rules=rules)(params)
    assert axes == [(1, 0)] * 1000 + [None]


def test_it_may_close_over_tracers():
    def find(gain):
        def apply(p, x):
            return gain * (x @ p["a"].T) @ p["b"]

        params = shaped({"a": (8, 6), "b": (8, 5)})
        assert pg.find_matrices(apply, params, shaped((6,)))(params) == {
            "a": (1, 0),
            "b": None,
        }

    jax.jit(find)(jnp.ones(8))


@pytest.mark.usefixtures("jax_settings")
@pytest.mark.parametrize("flag", ["remat3", "scan3", "custom_vjp3", "custom_jvp3"])
def test_it_reads_through_jax_s_high_level_primitives(flag):
    if f"jax_{flag}" not in jax.config.values:
        pytest.skip("This JAX does not have it.")
    jax.config.update(f"jax_{flag}", True)

    @jax.custom_vjp
    def dense(x, w):
        return x @ w

    dense.defvjp(lambda x, w: (x @ w, None), lambda _, g: (None, None))

    def apply(p, x):
        layer = jax.checkpoint(lambda x, w: (dense(x, jax.nn.relu(w)), None))
        x = jax.lax.scan(layer, x, p["layers"])[0]
        members = jax.vmap(lambda w: layer(x, w)[0])(p["members"])
        return members @ p["head"]

    params = shaped({"layers": (3, 8, 8), "members": (2, 8, 6), "head": (6, 5)})
    found = pg.find_matrices(apply, params, shaped((4, 8)))(params)
    assert found == {"layers": (1, 2), "members": (1, 2), "head": None}


@pytest.mark.skipif(not hasattr(nnx, "var_defaults"), reason="This Flax lacks them.")
def test_it_reads_nnx_s_hijax_variables():
    def build():
        rngs = nnx.Rngs(0)
        return nnx.Sequential(*(nnx.Linear(8, 8, rngs=rngs) for _ in range(2)))

    with nnx.var_defaults(hijax=True):
        model = build()
        matrices = pg.find_matrices(call, model, jnp.ones(8))
        assert by_name(matrices(nnx.state(model))) == {"layers/0": (0, 1)}
        optimizer = nnx.Optimizer(
            model, pg.h_muon(0.1, matrices=matrices), wrt=nnx.Param
        )
        assert len(jax.tree.leaves(optax.tree.get(optimizer.opt_state, "trace"))) == 1
    assert by_name(matrices(nnx.state(build()))) == {"layers/0": (0, 1)}
