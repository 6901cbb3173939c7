"""The reading by names refuses what it would misread, and no ordinary model."""

# A case is easier to read on one line.
# ruff: noqa: E501

import jax
import jax.numpy as jnp
import pytest
from flax import linen as nn
from optax.contrib import MuonDimensionNumbers as Axes

import powergrad_optax as pg
from tests.core.models import KEY, by_name, offered_rules, shaped


def dense(*shape):
    return {"kernel": shape, "bias": (*shape[:-2], shape[-1])}


def kernels(**shapes):
    return {name: {"kernel": shape} for name, shape in shapes.items()}


NORM = {"norm": {"scale": (3, 16)}}
ON_AXIS_1 = kernels(query=(16, 4, 4, 8), out=(4, 4, 8, 16))
# A tree, the cause in the error, and what its names make of its refused leaves.
DOUBTFUL = {
    "scanned vectors": ({"up": dense(4, 16, 16), "alpha": (4, 16)}, "stack of vectors", {"alpha": (0, 1)}),
    "scanned on axis 1": ({"ln": {"scale": (16, 4)}, "mix": (16, 4)}, "stack of vectors", {"mix": (0, 1)}),
    "a table": ({"up": dense(16, 32), "A_log": (32, 6)}, "may be a table", {"A_log": (0, 1)}),
    "tables of layers": ({i: {"up": dense(16, 32), "A": (32, 6)} for i in range(2)}, "may be a table", {"0/A": (0, 1), "1/A": (0, 1)}),
    "scanned 1-D convolutions": (kernels(conv=(4, 3, 16, 16)), "stack of convolutions", {"conv": ((0, 1, 2), 3)}),
    "their block": (kernels(conv1=(4, 3, 16, 32), conv2=(4, 3, 32, 16)), "stack of convolutions", dict.fromkeys(["conv1", "conv2"], ((0, 1, 2), 3))),
    "a cube beside a stem": (kernels(stem_conv=(3, 3, 3, 16), conv=(3, 3, 3, 16, 16)), "stack of convolutions", {"conv": ((0, 1, 2, 3), 4)}),
    "a square beside a norm": ({"block": kernels(conv=(3, 3, 16, 16)) | NORM}, "beside it", {"block/conv": ((0, 1, 2), 3)}),
    "a transposed kernel": ({"conv": {"kernel": (3, 24, 16), "bias": (24,)}}, "does not fit", {"conv": ((0, 1), 2)}),
    "PyTorch's transposed one": ({"conv": {"weight": (16, 24, 3, 3), "bias": (24,)}}, "does not fit", {"conv": ((1, 2, 3), 0)}),
    "two axes to two": ({"a": {"kernel": (4, 16, 4, 16), "bias": (4, 16)}}, "several ways", {"a": ((1, 2), 3)}),
    "attention on axis 1": (ON_AXIS_1, "not stacked", {"query": (1, (2, 3)), "out": ((1, 2), 3)}),
    "unshared": (kernels(ConvLocal_0=(8, 8, 27, 16)), "each position", {"ConvLocal_0": ((0, 1, 2), 3)}),
    "depthwise": (kernels(conv1=(4, 1, 16), conv2=(4, 1, 16)), "depthwise", dict.fromkeys(["conv1", "conv2"], ((0, 1), 2))),
    "a LoRA on heads": ({"lora_a": (16, 4), "lora_b": (4, 6, 8)}, "other factor", {"lora_b": (1, 2)}),
}  # fmt: skip


@pytest.mark.parametrize("name", DOUBTFUL)
def test_a_doubtful_reading_is_refused_and_its_rule_restores_it(name):
    shapes, cause, want = DOUBTFUL[name]
    params = shaped(shapes)
    with pytest.raises(ValueError, match=f"(?s){cause}.*find_matrices") as error:
        pg.matrix_axes(params)
    by_names, *_, none = offered_rules(error)
    kept, others = (by_name(pg.matrix_axes(params, x)) for x in (by_names, none))
    assert kept == others | want and not others.keys() & want.keys()
    assert pg.matrix_table(params).count("needs a rule") == len(want)


class Sequence(nn.Module):
    body: object

    @nn.compact
    def __call__(self, x):
        return nn.Dense(10, name="head")(self.body(x))


def cnn(*windows, widths=(16, 16, 32), name=None, layer=nn.Conv):
    def body(x, use_bias):
        for i, width in enumerate(widths):
            named = {"name": name and f"{name}{i}", "use_bias": use_bias}
            x = layer(width, windows[min(i, len(windows) - 1)], **named)(x)
        return x

    return body


def transformer(heads, width):
    def body(x, use_bias):
        x = nn.Dense(width, use_bias)(x)
        for _ in range(2):
            x = nn.MultiHeadAttention(heads, use_bias=use_bias)(nn.LayerNorm()(x))
            x = nn.Dense(width, use_bias)(nn.Dense(4 * width, use_bias)(x))
        return x

    return body


def inception(x, use_bias):
    for window in (3, 3), (1, 7), (7, 1), (1, 1):
        x = nn.BatchNorm(True)(nn.Conv(16, window, use_bias=use_bias)(x))
    return x


ORDINARY = {
    "grey images": (cnn((3, 3)), (8, 8, 1)),
    "a wide stem": (cnn((7, 7), (3, 3), name="block_conv"), (8, 8, 3)),
    "equal widths": (cnn((3, 3), widths=(16, 16)), (8, 8, 16)),
    "oblong windows": (cnn((3, 5)), (8, 8, 1)),
    "sound": (cnn((9,), name="audio_conv"), (32, 1)),
    "twelve channels": (cnn((7,)), (32, 12)),
    "thirteen bands": (cnn((7, 7), (3, 3), name="block_conv"), (8, 8, 13)),
    "two scales": (
        lambda x, bias: sum(nn.Conv(16, (n,), use_bias=bias)(x) for n in (5, 7)),
        (32, 1),
    ),
    "volumes": (cnn((3, 3, 3)), (4, 4, 4, 1)),
    "a decoder": (cnn((4, 4), layer=nn.ConvTranspose), (4, 4, 24)),
    "factored windows": (inception, (8, 8, 3)),
    "a transformer": (transformer(4, 16), (8, 6)),
    "one head": (transformer(1, 16), (8, 6)),
    "as many heads as features": (transformer(8, 64), (8, 8)),
}


@pytest.mark.parametrize("use_bias", [True, False])
@pytest.mark.parametrize("name", ORDINARY)
def test_names_read_an_ordinary_model_as_its_forward_pass_does(name, use_bias):
    body, shape = ORDINARY[name]
    model, x = Sequence(lambda x: body(x, use_bias)), shaped((2, *shape))
    params = jax.eval_shape(model.init, KEY, x)

    def sizes(matrices):
        rows = pg.matrix_table(params, matrices).splitlines()
        return [row.split(")")[1].split("(")[0].strip() for row in rows[1:-1]]

    pg.h_muon(0.1).init(params)
    assert sizes(None) == sizes(pg.find_matrices(model.apply, params, x))


@pytest.mark.parametrize(
    "names", [["wi", "wo"], [f"e{x}" for x in "abcdefghijklmnopqrstuvwxyz"]]
)
def test_the_error_fits_on_a_screen(names):
    experts = {"experts": dict.fromkeys(names, (8, 64, 64)), "up": dense(64, 64)}
    params = shaped({f"layer_{i}": experts for i in range(48)})
    with pytest.raises(ValueError, match="experts") as error:
        pg.matrix_axes(params)
    assert len(str(error.value)) < 1500 and str(error.value).count("\n") < 20
    if len(names) == 2:
        assert len(by_name(pg.matrix_axes(params, offered_rules(error)[0]))) == 3 * 48
    else:
        assert f"# {18 * 48} more need one" in str(error.value)


def test_the_weights_of_a_recurrent_cell_need_no_rule():
    cell = {"weight_ih": (36, 8), "weight_hh": (36, 12), "bias": (36,)}
    assert len(by_name(pg.matrix_axes(shaped({"cell": cell, "up": dense(12, 9)})))) == 3


def test_the_table_never_raises_for_a_leaf_that_needs_a_rule():
    params = {"a": jnp.ones((5, 4, 4)), "b": jnp.ones((5, 4, 4))}
    table = pg.matrix_table(params, lambda p: pg.matrix_axes(p, {"a": Axes(1, 2)}))
    _, a, b, shares, advice = table.splitlines()
    assert a.endswith("5 matrices of 4 × 4 (your rule)") and "needs a rule" in b
    assert "50.0% are in matrices and 0.0% go to Adam" in shares
    assert "find_matrices" in advice


@pytest.mark.parametrize("weight", ["w", "weight"])
def test_dense_layers_that_are_called_conv_are_not_depthwise(weight):
    def network(layer):
        return shaped({"conv1": layer, "conv2": layer})

    assert pg.matrix_axes(network({weight: (8, 8), "b": (8,)}))["conv2"][weight]
    with pytest.raises(ValueError, match="depthwise"):
        pg.matrix_axes(network({weight: (8, 8)}))
    with pytest.raises(ValueError, match="depthwise"):
        pg.matrix_axes(network({"kernel": (4, 1, 8), "bias": (8,)}))


def test_a_doubt_names_the_leaf_that_raises_it():
    with pytest.raises(
        ValueError, match=r"mix.*since cube has the same first"
    ) as error:
        pg.matrix_axes(shaped({"mix": (8, 16), "cube": (8, 5, 6)}))
    assert "scanned" not in str(error.value)
