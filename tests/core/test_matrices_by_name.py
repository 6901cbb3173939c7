"""Which leaves of a model are matrices: our reading, rules, and Optax's use of it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx, traverse_util
from optax.contrib import MuonDimensionNumbers as Axes

import powergrad_optax as pg
from tests.core import models
from tests.core.cases import first_update
from tests.core.models import (
    block,
    by_name,
    linen_transformer,
    nnx_shapes,
    offered_rules,
    shaped,
)


def found(params, rules=None):
    return by_name(pg.matrix_axes(params, rules))


TRANSFORMERS = {
    "linen": linen_transformer,
    "nnx": lambda **kinds: nnx_shapes(lambda: models.NnxTransformer(**kinds)),
}


@pytest.mark.parametrize("library", TRANSFORMERS)
@pytest.mark.parametrize(
    ("scan", "bias"), [(False, True), (False, False), (True, True)]
)
def test_transformers(library, scan, bias):
    assert found(TRANSFORMERS[library](scan=scan, bias=bias)) == block(int(scan))


@pytest.mark.parametrize("library", TRANSFORMERS)
def test_a_scanned_model_without_biases_is_refused_with_the_rule_to_paste(library):
    params = TRANSFORMERS[library](scan=True, bias=False)
    for tx in pg.h_muon(0.1), pg.scale_by_spectral_power():
        with pytest.raises(
            ValueError, match=r"block/up/kernel, of shape \(6, 16, 40\)"
        ) as error:
            tx.init(params)
    stack, convolution, adam = offered_rules(error)
    assert found(params, stack) == block(1)
    assert found(params, convolution)["block/up"] == ((0, 1), 2)
    assert len(found(params, adam)) == 4


def test_a_flattened_dict_reads_as_the_nested_one():
    flat = traverse_util.flatten_dict(linen_transformer(bias=False), sep="/")
    assert found(flat) == block(0)


def test_a_resnet():
    assert found(models.resnet()) == {
        **dict.fromkeys(["conv_init", "Conv_0", "mix"], ((0, 1, 2), 3)),
        "shortcut": (2, 3),
    }


def test_lora():
    def lora(rank):
        return nnx_shapes(
            lambda: nnx.LoRALinear(16, 24, lora_rank=rank, rngs=nnx.Rngs(0)),
            nnx.LoRAParam,
        )

    assert found(lora(4)) == {"lora/lora_a": (0, 1), "lora/lora_b": (0, 1)}
    assert found(lora(2)) == {}


def test_equinox():
    model = eqx.filter_eval_shape(models.EquinoxNet)
    assert found(model) == {
        "layers/0": ((1, 2, 3), 0),
        "layers/2": ((1, 2), 0),
        "layers/3": ((1, 2, 3), 0),
        "layers/6": (1, 0),
        "layers/7": (2, 1),
        "layers/8": ((2, 3, 4), 1),
        "layers/9": ((1, 2), 0),
    }


@pytest.mark.parametrize(
    ("shapes", "matrices"),
    [
        ([[(2, 32), (32,)], [(32, 32), (32,)], [(32, 3), (3,)]], {"1/0": (0, 1)}),
        ({"W1": (6, 8, 9), "b1": (6, 9), "W2": (8, 9)}, {"W1": (1, 2), "W2": (0, 1)}),
        ({"A": (16, 4), "B": (4, 16), "b": (4, 16)}, dict.fromkeys("ABb", (0, 1))),
        (
            {"conv1": (3, 3, 4, 8), "conv2": (8, 4, 3, 3)},
            {"conv1": ((0, 1, 2), 3), "conv2": ((1, 2, 3), 0)},
        ),
        (
            {"stem.weight": (8, 4, 3, 3), "stem.bias": (8,)},
            {"stem.weight": ((1, 2, 3), 0)},
        ),
        ({"c": {"kernel": (6, 3, 3, 4, 8), "bias": (6, 8)}}, {"c": ((1, 2, 3), 4)}),
        (
            {
                "wte": (50, 8),
                "tok_emb": (50, 8),
                "embeddings": {"word": (50, 8)},
                "cls": (1, 1, 8),
                "PosEmbed": (1, 9, 8),
            },
            {},
        ),
        (
            {
                "unembed": (8, 50),
                "W_head": (8, 50),
                "logits_dense": {"kernel": (8, 50)},
            },
            {},
        ),
        (
            {
                "ln_1": {"weight": (6, 8), "bias": (6, 8)},
                "layer_scale": (6, 8),
                "biases": [(6, 8)],
            },
            {},
        ),
        (
            {"output": {"kernel": (8, 9)}, "mlp": {"output": {"kernel": (8, 9)}}},
            {"mlp/output": (0, 1)},
        ),
        (
            {"conv": {"weight": (4, 8, 7, 7)}, "conv2_d": {"w": (7, 7, 8, 4)}},
            {"conv": ((1, 2, 3), 0), "conv2_d/w": ((0, 1, 2), 3)},
        ),
        ({"Conv_0": {"kernel": (3, 3, 3, 4, 8)}}, {"Conv_0": ((0, 1, 2, 3), 4)}),
        ({"qkv": {"kernel": (16, 3, 4), "bias": (3, 4)}}, {"qkv": (0, (1, 2))}),
        ({"bn": dict.fromkeys(["weight", "bias", "mean", "var"], (6, 8))}, {}),
        (
            {"pre_logits": {"kernel": (8, 9)}, "pos_encoding": (1, 9, 8)},
            {"pre_logits": (0, 1)},
        ),
        # Layers, whatever their modules are called.
        (
            {x: {"kernel": (8, 9)} for x in ("time_embed", "gamma", "ada_norm")},
            dict.fromkeys(["time_embed", "gamma", "ada_norm"], (0, 1)),
        ),
        # Scanned dense layers that have the names of Flax's attention.
        (
            {
                "out": {"kernel": (2, 8, 16), "bias": (2, 16)},
                "key": {"kernel": (16, 4, 4), "bias": (16, 4)},
            },
            {"out": (1, 2), "key": (1, 2)},
        ),
        # Attention whose heads are narrower than its features.
        (
            {"query": {"kernel": (20, 2, 4)}, "out": {"kernel": (2, 4, 20)}},
            {"query": (0, (1, 2)), "out": ((0, 1), 2)},
        ),
    ],
)
def test_plain_trees(shapes, matrices):
    assert found(shaped(shapes)) == matrices


@pytest.mark.parametrize(
    "shapes",
    [
        (6, 8, 9),
        {"stem": {"kernel": (3, 3, 4, 8)}},
        {x: {"kernel": (6, 16, 16)} for x in ("query", "key", "value", "out")},
        {"qkv": {"kernel": (16, 3, 4, 4)}},
        {"Conv_0": {"kernel": (6, 3, 3, 8, 8)}},
        {"a.b[0] 'c'": (6, 8, 9), "d": (2, 6, 8, 9)},
    ],
)
def test_what_cannot_be_read_is_refused_and_every_offered_rule_works(shapes):
    with pytest.raises(ValueError, match="do not tell") as error:
        pg.matrix_axes(shaped(shapes))
    assert [bool(found(shaped(shapes), x)) for x in offered_rules(error)] == [1, 1, 0]


def test_the_first_matching_rule_wins():
    rules = {"up/kernel": None, "(up|head)/kernel$": Axes(-1, [0])}
    want = block(0) | {"head": (1, 0)}
    del want["block/up"]
    assert found(linen_transformer(), rules) == want


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"kernal": None}, "matches no path"),
        ({"*.kernel": None}, "no regular expression"),
        ([("kernel", None)], "must be a dict"),
        ({"kernel": (0, 1)}, "MuonDimensionNumbers, got a tuple"),
        ({"up": Axes(0, 1)}, "does not fit 'up/bias'"),
        *(
            ({"kernel": axes}, "does not fit")
            for axes in (Axes(0, 2), Axes(1, -1), Axes((), 1), Axes(0.0, 1))
        ),
    ],
)
def test_bad_rules(rules, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pg.matrix_axes(shaped({"up": {"kernel": (8, 9), "bias": (9,)}}), rules)


def test_rules_in_the_place_of_a_tree_are_explained():
    with pytest.raises(ValueError, match=r"no entry for .*matrix_axes\(p, rules\)"):
        pg.h_muon(0.1, matrices={"up/kernel": None}).init(linen_transformer())


def test_a_flattened_model_is_refused_but_one_with_no_matrix_gets_adam():
    params = {"kernel": jnp.eye(4), "bias": jnp.ones(4)}
    for tx in pg.h_muon(0.1), pg.scale_by_spectral_power():
        with pytest.raises(ValueError, match=r"optax\.flatten"):
            optax.flatten(tx).init(params)
    with pytest.raises(ValueError, match=r"optax\.flatten"):
        optax.flatten(pg.scale_by_spectral_power()).update(params, ())
    del params["kernel"]
    assert_same_leaves(*(first_update(f(0.1), params) for f in (pg.h_muon, optax.adam)))


def test_the_table():
    params = shaped(
        {"mix": (8, 8), "up": {"kernel": (6, 4, 9), "bias": (6, 9)}, "x": (2, 33)}
    )
    params["steps"] = np.ones((4, 4), int)
    assert pg.matrix_table(params).splitlines() == [
        "leaf       shape      rule",
        "mix        (8, 8)     a matrix of 8 × 8 (a guess)",
        "up/bias    (6, 9)     Adam (a bias)",
        "up/kernel  (6, 4, 9)  6 matrices of 4 × 9",
        "x          (2, 33)    Adam (a side of 3 or less)",
        "Of 400 parameters, 70.0% are in matrices and 30.0% go to Adam.",
    ]
    ruled = pg.matrix_table(params, lambda p: pg.matrix_axes(p, {"mix": None}))
    assert "Adam (your rule)" in ruled and "(a bias)" in ruled and "54.0% are" in ruled


def filled(shapes):
    def draw(x):
        return jnp.asarray(np.random.default_rng(x.shape).standard_normal(x.shape, "f"))

    return jax.tree.map(draw, shapes)


def assert_same_leaves(a, b):
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_allclose(x, y, atol=1e-4)


class Scanned(nnx.Module):
    """Its kernel can be read only from its bias."""

    def __init__(self):
        self.value = nnx.Dict(filled(shaped({"kernel": (6, 4, 9), "bias": (6, 9)})))
        self.value = nnx.Dict({k: nnx.Param(x) for k, x in self.value.items()})


def nnx_step(tx):
    model = Scanned()
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)
    nnx.jit(lambda m, o: o.update(m, nnx.state(m)))(model, optimizer)
    return nnx.state(model)


def plain_step(tx):
    params = nnx.to_pure_dict(nnx.state(Scanned()))
    return optax.apply_updates(params, first_update(tx, params))


def test_nnx_reads_alike_in_init_and_update():
    rules = {"^value/kernel$": Axes(1, 2)}
    boxed = nnx.state(Scanned())
    want = plain_step(pg.h_muon(1.0))
    trees = map(pg.matrix_axes, (boxed, nnx.to_pure_dict(boxed), Scanned()))
    for matrices in None, lambda p: pg.matrix_axes(p, rules), *trees:
        assert_same_leaves(nnx_step(pg.h_muon(1.0, matrices=matrices)), want)
    assert_same_leaves(nnx_step(pg.h_muon(1.0, momentum_dtype=jnp.int8)), want)


def test_linen_s_partitioned_boxes():
    plain = nnx.to_pure_dict(nnx.state(Scanned()))
    boxed = jax.tree.map(lambda x: linen.Partitioned(x, ("x",) * x.ndim), plain)
    tx = pg.h_muon(1.0, weight_decay=0.1, momentum_dtype=jnp.int8)
    assert_same_leaves(first_update(tx, boxed), first_update(tx, plain))
    scale = optax.tree.get(linen.get_partition_spec(tx.init(boxed)), "scale")
    assert scale["value"]["kernel"] == jax.sharding.PartitionSpec()


def test_an_equinox_module_is_a_tree_although_it_can_be_called():
    model = eqx.nn.MLP(4, 2, 8, 2, key=models.KEY)
    params = eqx.filter(model, eqx.is_array)
    tx = pg.h_muon(1.0, weight_decay=0.1, matrices=pg.matrix_axes(model))
    got, _ = eqx.filter_jit(tx.update)(params, tx.init(params), model)
    assert_same_leaves(got, first_update(pg.h_muon(1.0, weight_decay=0.1), params))


@pytest.mark.parametrize(
    "build", [pg.h_muon, lambda _, **k: pg.scale_by_spectral_power(**k)]
)
def test_masked_and_frozen_biases(build):
    params = nnx.to_pure_dict(nnx.state(Scanned()))["value"]
    want = first_update(build(1.0), params)["kernel"]
    frozen = first_update(build(1.0), params, params | {"bias": None})
    assert frozen["bias"] is None
    assert_same_leaves(frozen["kernel"], want)

    def without_bias(matrices):
        groups = {"ours": build(1.0, matrices=matrices), "rest": optax.sgd(1.0)}
        return optax.partition(groups, {"kernel": "ours", "bias": "rest"})

    with pytest.raises(ValueError, match="do not tell"):
        without_bias(None).init(params)
    rules = {"bias": None, "kernel": Axes(1, 2)}
    for matrices in pg.matrix_axes(params), lambda p: pg.matrix_axes(p, rules):
        tx = without_bias(matrices)
        assert_same_leaves(first_update(tx, params)["kernel"], want)
        state = tx.init(params)
        assert_same_leaves(optax.tree.map_params(tx, jnp.abs, state), state)


def test_h_muon_remembers_a_frozen_bias_without_the_parameters():
    params, tx = nnx.to_pure_dict(nnx.state(Scanned()))["value"], pg.h_muon(1.0)
    got, _ = tx.update(params | {"bias": None}, tx.init(params))
    assert_same_leaves(got["kernel"], first_update(tx, params)["kernel"])


def test_a_state_for_other_matrices_is_refused():
    params = {"kernel": jnp.eye(4), "head": jnp.eye(4)}
    state = pg.h_muon(1.0).init(params)
    with pytest.raises(ValueError, match="other matrices"):
        pg.h_muon(1.0, matrices=Axes(0, 1)).update(params, state)


def test_optax_s_muon_takes_our_axes():
    """In the forms of docs/matrices.md."""

    def muon(axes):
        return optax.contrib.muon(1.0, muon_weight_dimension_numbers=lambda _: axes)

    params = nnx.to_pure_dict(nnx.state(Scanned()))
    want = plain_step(muon({"value": {"kernel": Axes(1, 2), "bias": None}}))
    assert_same_leaves(plain_step(muon(pg.matrix_axes(params))), want)
    unboxed = nnx.State(nnx.to_pure_dict(nnx.state(Scanned(), nnx.Param)))
    assert_same_leaves(nnx_step(muon(pg.matrix_axes(unboxed))), want)

    params = eqx.filter(eqx.nn.Conv1d(4, 8, 3, key=models.KEY), eqx.is_array)
    got = first_update(muon(pg.matrix_axes(params)), params).weight
    assert_same_leaves(got, first_update(muon(Axes((1, 2), 0)), params.weight))
