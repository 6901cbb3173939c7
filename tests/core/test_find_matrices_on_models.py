"""Reading a model's matrices from its forward pass, for each form that a model has."""

# A case is easier to read on one line.
# ruff: noqa: E501

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen as nn
from jax import lax
from jax.sharding import PartitionSpec as P
from optax.contrib import MuonDimensionNumbers as Axes

import powergrad_optax as pg
from tests.core.models import KEY, by_name, offered_rules, shaped

X, TOKENS = shaped((5, 8)), jax.ShapeDtypeStruct((5,), jnp.int32)


def remarks(params, matrices):
    rows = pg.matrix_table(params, matrices).splitlines()[1:-1]
    return {row.split()[0]: row.rpartition("(")[2][:-1] for row in rows}


def read(layer, shape, rules=None):
    """The axes of a leaf that `layer(x, w, tokens)` uses, or the reason for Adam."""

    def apply(p, x, tokens):
        return jnp.resize(layer(x, p["w"], tokens), 8) @ p["head"]

    params = shaped({"w": shape, "head": (8, 8)})
    matrices = pg.find_matrices(apply, params, X, TOKENS, rules=rules)
    return matrices(params)["w"] or remarks(params, matrices)["w"]


def scanned(x, w):
    return lax.scan(lambda x, w: (jnp.tanh(x @ w), None), x, w)[0]


def convolved(x, w, **options):
    numbers = "NWC", "WIO", "NWC"
    return lax.conv_general_dilated(
        x[None], w, (1,), "SAME", dimension_numbers=numbers, **options
    )


@jax.custom_vjp
def own_product(x, w):
    return x @ w


own_product.defvjp(lambda x, w: (x @ w, None), lambda _, g: (g, g))


def sharded(x, w, _):
    mesh = jax.sharding.Mesh(jax.devices("cpu")[:2], "x")

    def local(x, w):
        return x @ lax.all_gather(w, "x", tiled=True)

    specs = {"in_specs": (P(), P("x")), "out_specs": P(), "check_vma": False}
    return jax.shard_map(local, mesh=mesh, **specs)(x, w)


def experts(x, w, tokens):
    gates, chosen = lax.top_k(x[:, :6], 2)
    return jnp.einsum("td,tkdf->tf", x, w[chosen] * gates[..., None, None])


def spectrally_normalised(x, w, _):
    v = jnp.ones(12) @ w.T
    return x @ (w / jnp.linalg.norm(v @ w))


def fourier(x, w, _):
    modes = jnp.fft.rfft(x, axis=0)
    return jnp.einsum("mi,iom->mo", modes, w[..., 0] + 1j * w[..., 1]).real


def selective_scan(x, w, _):
    decay = jnp.exp(jnp.einsum("td,dn->tdn", x, -jnp.exp(w)))
    return jnp.einsum("tdn,tn->td", jnp.cumprod(decay, 0), x[:, :6])


def two_rounds(body):
    def layer(x, w, _):
        carry = lax.while_loop(
            lambda c: c[0] < 2, lambda c: (c[0] + 1, body(c[1], w, c[0])), (0, x)
        )
        return carry[1]

    return layer


def einsum(spec):
    return lambda x, w, _: jnp.einsum(spec, x, w)


# A layer, the shape of its leaf, and what its maths makes of that leaf.
FORMS = {
    "dense": (einsum("td,df->tf"), (8, 12), (0, 1)),
    "outputs first": (lambda x, w, _: w @ x.T, (12, 8), (1, 0)),
    "heads": (einsum("td,shdk->sthk"), (3, 2, 8, 4), (2, (0, 1, 3))),
    "heads, merged": (lambda x, w, _: x @ w.reshape(8, -1), (8, 2, 6), (0, (1, 2))),
    "heads, split": (lambda x, w, _: jnp.dot(x, w.reshape(8, 3, 4).swapaxes(0, 1)), (8, 12), (0, 1)),
    "heads, summed": (lambda x, w, _: x @ w.reshape(8, 12), (2, 4, 12), ((0, 1), 2)),
    "axes of length 1": (lambda x, w, _: convolved(x, w), (1, 8, 12), ((0, 1), 2)),
    "fused, sliced": (lambda x, w, _: (x @ w[:, :6]) * (x @ w[:, 6:]), (8, 12), (0, 1)),
    "fused heads": (lambda x, w, _: sum(jnp.tensordot(x, y, 1) for y in jnp.split(w, 3, -1)), (8, 2, 12), (0, (1, 2))),
    "strided": (lambda x, w, _: x @ w[:, ::2], (8, 12), (0, 1)),
    "permuted": (lambda x, w, _: x @ w[:, np.arange(12)[::-1]], (8, 12), (0, 1)),
    "joined": (lambda x, w, _: x @ jnp.concatenate([w, jnp.ones((8, 5))], 1), (8, 12), (0, 1)),
    "indexed": (lambda x, w, _: (x @ w[0]) * (x @ w[1]), (2, 8, 12), (1, 2)),
    "unstacked": (lambda x, w, _: sum(x @ y for y in jnp.unstack(w, axis=1)), (8, 2, 12), (0, 2)),
    "averaged": (lambda x, w, _: x @ w.mean(0), (6, 8, 12), (1, 2)),
    "scanned": (lambda x, w, _: scanned(x, w), (6, 8, 8), (1, 2)),
    "scanned on axis 1": (lambda x, w, _: scanned(x, w.swapaxes(0, 1)), (8, 8, 8), (0, 2)),
    "scanned twice": (lambda x, w, _: lax.scan(lambda x, w: (scanned(x, w), None), x, w)[0], (4, 5, 8, 8), (2, 3)),
    "mapped first": (lambda x, w, _: scanned(x, lax.map(jnp.transpose, w)), (6, 8, 8), (2, 1)),
    "indexed by a count": (two_rounds(lambda x, w, i: x @ w[i]), (6, 8, 8), (1, 2)),
    "in a branch": (lambda x, w, t: lax.cond(t[0] > 0, lambda: x @ w, lambda: x), (8, 8), (0, 1)),
    "chosen by a branch": (lambda x, w, t: x @ lax.switch(t[0], [lambda: w[0], lambda: w[1]]), (2, 8, 12), (1, 2)),
    "jit and remat": (lambda x, w, _: jax.jit(jax.checkpoint(jnp.dot))(x, w), (8, 12), (0, 1)),
    "custom derivatives": (lambda x, w, _: own_product(x, jax.nn.relu(w)), (8, 12), (0, 1)),
    "shard_map": (sharded, (8, 12), (0, 1)),
    "cast and masked": (lambda x, w, _: x @ jnp.triu(w.astype("bfloat16")), (8, 12), (0, 1)),
    "noisy": (lambda x, w, t: x @ (w * jax.random.normal(jax.random.key(t[0]), w.shape)), (8, 12), (0, 1)),
    "modulated": (lambda x, w, _: jnp.einsum("td,tdf->tf", x, w * x[..., None]), (8, 12), (0, 1)),
    "masked by an input": (lambda x, w, _: x @ (w * jnp.outer(x[0], x[1])), (8, 8), (0, 1)),
    "added to an input": (lambda x, w, _: x @ (jnp.outer(x[0], x[1]) + w), (8, 8), (0, 1)),
    "vmapped experts": (lambda x, w, _: jax.vmap(lambda w: x @ w)(w).sum(0), (4, 8, 12), (1, 2)),
    "vmapped, outputs first": (lambda x, w, _: jax.vmap(lambda w: w @ x[0])(w).sum(0), (4, 12, 8), (2, 1)),
    "vmapped graphs": (lambda x, w, t: jax.vmap(lambda w: jax.ops.segment_sum((x @ w)[t], t, 5))(w), (4, 8, 12), (1, 2)),
    "vmapped spectra": (lambda x, w, _: jax.vmap(lambda w: jnp.fft.rfft(jnp.sort(x @ w)).real)(w), (4, 8, 12), (1, 2)),
    "heads of vmapped data": (lambda x, w, _: jax.vmap(lambda x: w @ x)(x), (4, 12, 8), (2, (0, 1))),
    "scaled by einsum": (lambda x, w, _: x @ jnp.einsum("df,f->df", w, jnp.ones(12)), (8, 12), (0, 1)),
    "weight norm": (lambda x, w, _: jnp.tensordot(x, w / jnp.linalg.norm(w, axis=2, keepdims=True), 1), (8, 4, 6), (0, (1, 2))),
    "spectral norm": (spectrally_normalised, (8, 12), (0, 1)),
    "with its transpose": (lambda x, w, _: jnp.tanh(x @ w) @ w.T, (8, 12), (0, 1)),
    "block diagonal": (lambda x, w, _: jnp.einsum("thi,hio->tho", x.reshape(5, 2, 4), w), (2, 4, 6), (1, 2)),
    "picked experts": (experts, (6, 8, 12), (1, 2)),
    "one picked expert": (lambda x, w, t: x @ w[t[0]], (6, 8, 12), (1, 2)),
    "ragged experts": (lambda x, w, t: lax.ragged_dot(x, w, t), (5, 8, 12), (1, 2)),
    "Fourier modes": (fourier, (8, 12, 3, 2), (0, 1)),
    "grouped convolution": (lambda x, w, _: convolved(x, w, feature_group_count=2), (3, 4, 12), ((0, 1), 2)),
    "one input channel": (lambda x, w, _: convolved(x[:, :1], w), (5, 1, 12), ((0, 1), 2)),
    "depthwise": (lambda x, w, _: convolved(x, w, feature_group_count=8), (5, 1, 8), "a depthwise convolution"),
    "depthwise, twice as wide": (lambda x, w, _: convolved(x, w, feature_group_count=8), (5, 1, 16), "a depthwise convolution"),
    "a table": (lambda x, w, t: w[t], (50, 8), "an embedding"),
    "a table of rank 3": (lambda x, w, t: w[t] @ jnp.ones((8, 8)), (50, 6, 8), "an embedding"),
    "a table that is also a head": (lambda x, w, t: jnp.take(w, t, 0) @ w.T, (50, 8), "an embedding"),
    "positions": (lambda x, w, _: (x + w[:5]) @ jnp.ones((8, 8)), (9, 8), "in no product"),
    "positions, in attention": (lambda x, w, _: (x + w) @ (x + w).T, (5, 8), "in no product"),
    "prefix tokens": (lambda x, w, _: jnp.concatenate([w, x]) @ x.T, (6, 8), "in no product"),
    "scanned vectors": (lambda x, w, _: lax.scan(lambda x, v: (x * v, None), x, w)[0], (6, 8), "in no product"),
    "a state space's decay": (selective_scan, (8, 6), "in no product"),
    "narrow": (einsum("td,df->tf"), (8, 3), "a side of 3 or less"),
    "vectors in a product": (lambda x, w, _: jnp.einsum("td,td->t", x, w), (5, 8), "used as vectors"),
    "dropped": (lambda x, w, _: (x @ w, x)[1], (8, 12), "its product is dropped"),
    "a vector": (lambda x, w, _: x @ w, (8, 1), "a vector"),
}  # fmt: skip


@pytest.mark.parametrize("name", FORMS)
def test_each_form_is_read_as_its_maths_has_it(name):
    layer, shape, want = FORMS[name]
    assert read(layer, shape) == want


def in_a_kernel(x, w, _):
    return jax.pure_callback(np.dot, shaped((5, 12)), x, w)


@pytest.mark.parametrize(
    ("layer", "shape", "cause"),
    [
        (lambda x, w, _: x, (8, 12), "does not use it"),
        (lambda x, w, _: jax.jit(lambda x, w: x)(x, 2 * w), (8, 12), "does not use it"),
        (lambda x, w, _: x @ w[0] + x @ w[:, 0], (8, 8, 12), "disagree"),
        (lambda x, w, _: x @ w.reshape(8, 16), (16, 8), "lost"),
        (lambda x, w, _: x @ w.reshape(8, 15), (10, 12), "lost"),
        (lambda x, w, _: scanned(x, w.reshape(6, 8, 8)), (6, 64), "lost"),
        (lambda x, w, _: x @ jnp.linalg.qr(w)[0], (8, 8), "lost"),
        (lambda x, w, _: x @ jnp.sort(w, 0), (8, 8), "lost"),
        (lambda x, w, _: jnp.linalg.solve(w, x.T), (8, 8), "lost"),
        (in_a_kernel, (8, 12), "lost"),
    ],
)
def test_what_use_does_not_tell_is_refused_with_rules_that_work(layer, shape, cause):
    with pytest.raises(ValueError, match=rf"w, of shape .*{cause}") as error:
        read(layer, shape)
    first, *_, last = offered_rules(error)
    assert read(layer, shape, first) == Axes(len(shape) - 2, len(shape) - 1)
    assert read(layer, shape, last) == "your rule"


def heads(apply, **shapes):
    params = shaped(shapes)
    found = remarks(params, pg.find_matrices(apply, params, X))
    return {name for name, remark in found.items() if remark == "an output head"}


def test_a_head_is_a_product_that_no_product_with_a_parameter_follows():
    two = {"a": (8, 8), "b": (8, 8)}
    assert heads(lambda p, x: x @ p["a"] @ p["b"], **two) == {"b"}
    assert heads(lambda p, x: (x @ p["a"], x @ p["b"]), **two) == {"a", "b"}
    assert heads(lambda p, x: (h := x @ p["a"], h + h @ p["b"]), **two) == {"b"}
    assert heads(lambda p, x: x @ p["a"] @ p["b"] @ np.eye(8) @ x.T, **two) == {"b"}
    assert not heads(lambda p, x: x @ p["a"] @ p["b"], a=(8, 8), b=(8,))
    assert not heads(lambda p, x: x @ p["a"] @ p["b"][x[0].astype(int)].T, **two)


def test_a_spectrally_normalised_head_is_a_head():
    class Critic(nn.Module):
        @nn.compact
        def __call__(self, x):
            for name in "ab":
                x = nn.SpectralNorm(nn.Dense(12, name=name))(x, update_stats=False)
            return x

    assert linen_axes(Critic(), (2, 8)) == {"a": (0, 1)}


def test_a_norm_s_scale_for_each_head_is_no_matrix():
    def apply(p, x):
        q, k = (jnp.tensordot(x, p[name], 1) for name in "qk")
        return jnp.einsum("thd,sd->ths", q * p["scale"], k) @ x @ p["head"]

    params = shaped({"q": (8, 4, 6), "k": (8, 6), "scale": (4, 6), "head": (8, 8)})
    assert (
        remarks(params, pg.find_matrices(apply, params, X))["scale"] == "in no product"
    )


def test_each_round_of_a_loop_counts():
    def recurrent(p, x):
        def step(h, x):
            return jnp.tanh(h @ p["a"] + x), h @ p["b"]

        return lax.scan(step, jnp.zeros(8), x)[1]

    assert heads(recurrent, a=(8, 8), b=(8, 8)) == {"b"}
    assert not heads(lambda p, x: x @ p["a"] @ p["a"], a=(8, 8))
    assert not heads(lambda p, x: scanned(x, p["a"]), a=(2, 8, 8))
    assert heads(lambda p, x: scanned(x, p["a"]), a=(1, 8, 8)) == {"a"}


class Model(nn.Module):
    body: object

    @nn.compact
    def __call__(self, x, _=None):
        return nn.Dense(7, name="last")(self.body(x))


def linen_axes(model, shape):
    variables = jax.eval_shape(model.init, KEY, shaped(shape))
    return by_name(pg.find_matrices(model.apply, variables, shaped(shape))(variables))


@pytest.mark.parametrize(
    ("body", "want"),
    [
        (lambda x: nn.Conv(8, (3, 3), name="a")(x[..., :1]), ((0, 1, 2), 3)),
        (lambda x: nn.ConvTranspose(8, (3, 3), transpose_kernel=True, name="a")(x), ((0, 1, 3), 2)),
        (lambda x: nn.ConvLocal(8, (3, 3), name="a")(x), (2, 3)),
        (lambda x: nn.DenseGeneral((4, 6), axis=(2, 3), name="a")(x), ((0, 1), (2, 3))),
    ],
)  # fmt: skip
def test_flax_s_layers(body, want):
    assert linen_axes(Model(body), (2, 4, 4, 6)) == {"a": want}


def test_an_lstm_s_joined_kernels():
    def body(x):
        return nn.RNN(nn.OptimizedLSTMCell(8, name="cell"))(x)

    kernels = [f"cell/{side}{gate}" for side in "ih" for gate in "ifgo"]
    assert linen_axes(Model(body), (2, 4, 6)) == dict.fromkeys(kernels, (0, 1))


def test_both_factors_of_a_lora_are_matrices_merged_or_not():
    params = shaped({"w": (8, 8), "a": (8, 4), "b": (4, 8), "head": (8, 8)})
    for layer in (
        lambda p, x: (x @ p["w"] + x @ p["a"] @ p["b"]) @ p["head"],
        lambda p, x: x @ (p["w"] + p["a"] @ p["b"]) @ p["head"],
    ):
        assert set(by_name(pg.find_matrices(layer, params, X)(params))) == set("wab")


@pytest.mark.parametrize(
    ("body", "want"),
    [
        (lambda x: nn.Dense(8, name="a")(x), {"a": (1, 2)}),
        (lambda x: nn.Conv(8, (5,), name="a")(x[..., :1]), {"a": ((1, 2), 3)}),
        (
            lambda x: nn.Conv(8, (3,), name="b")(nn.max_pool(nn.Conv(8, (3,), name="a")(x), (2,))),
            dict.fromkeys("ab", ((1, 2), 3)),
        ),
        (
            lambda x: nn.MultiHeadAttention(2, qkv_features=8, name="a")(x),
            {f"a/{x}": (1, (2, 3)) for x in ("query", "key", "value")} | {"a/out": ((1, 2), 3)},
        ),
    ],
)  # fmt: skip
@pytest.mark.parametrize("in_axes", [None, 0])
def test_an_ensemble_s_members_stay_apart_and_its_heads_are_heads(body, want, in_axes):
    lifted = {"variable_axes": {"params": 0}, "split_rngs": {"params": True}}
    model = nn.vmap(Model, in_axes=in_axes, axis_size=5, **lifted)(body)
    assert linen_axes(model, (5, 2, 4, 6)) == want


def test_a_vmap_over_the_data_makes_no_stack():
    model = Model(lambda x: nn.MultiHeadAttention(2, name="a")(x))
    variables = jax.eval_shape(model.init, KEY, X)
    mapped = jax.vmap(model.apply, (None, 0))
    got = pg.find_matrices(mapped, variables, shaped((2, 5, 8)))(variables)
    assert by_name(got) == linen_axes(model, (5, 8))
    assert by_name(got)["a/query"] == (0, (1, 2))
