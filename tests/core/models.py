"""Real modules of the usual libraries. Most functions return shapes, not values."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from flax import linen as nn
from flax import nnx
from optax.contrib import MuonDimensionNumbers as Axes

KEY = jax.random.key(0)
LAYERS = 6


class LinenBlock(nn.Module):
    bias: bool

    @nn.compact
    def __call__(self, x, _=None):
        attention = nn.MultiHeadDotProductAttention(4, use_bias=self.bias, name="attn")
        x += attention(nn.LayerNorm(use_bias=self.bias)(x))
        hidden = nn.Dense(40, self.bias, name="up")(nn.RMSNorm()(x))
        return x + nn.Dense(16, self.bias, name="down")(nn.gelu(hidden)), None


class LinenTransformer(nn.Module):
    scan: bool
    bias: bool

    @nn.compact
    def __call__(self, tokens):
        x = nn.Embed(50, 16)(tokens) + self.param("pos", nn.initializers.ones, (8, 16))
        block = LinenBlock
        if self.scan:
            axes = {"variable_axes": {"params": 0}, "split_rngs": {"params": True}}
            block = nn.scan(block, length=LAYERS, **axes)
        return nn.Dense(50, name="head")(block(self.bias, name="block")(x, None)[0])


def linen_transformer(scan=False, bias=True):
    return jax.eval_shape(LinenTransformer(scan, bias).init, KEY, jnp.ones((1, 8), int))


class NnxBlock(nnx.Module):
    def __init__(self, rngs, bias):
        self.norm = nnx.LayerNorm(16, rngs=rngs)
        self.attn = nnx.MultiHeadAttention(
            4, 16, use_bias=bias, decode=False, rngs=rngs
        )
        self.up = nnx.Linear(16, 40, use_bias=bias, rngs=rngs)
        self.down = nnx.Linear(40, 16, use_bias=bias, rngs=rngs)


class NnxTransformer(nnx.Module):
    def __init__(self, scan=False, bias=True):
        self.tokens = nnx.Embed(50, 16, rngs=nnx.Rngs(0))
        self.block = NnxBlock(nnx.Rngs(0), bias)
        if scan:
            keys = jax.random.split(KEY, LAYERS)
            self.block = nnx.vmap(lambda key: NnxBlock(nnx.Rngs(key), bias))(keys)
        self.lm_head = nnx.Linear(16, 50, rngs=nnx.Rngs(0))


def nnx_shapes(build, wrt=nnx.Param):
    return jax.eval_shape(lambda: nnx.state(build(), wrt))


class ResNet(nn.Module):
    @nn.compact
    def __call__(self, x):
        x = nn.BatchNorm(True)(nn.Conv(8, (7, 7), use_bias=False, name="conv_init")(x))
        y = nn.BatchNorm(True)(nn.Conv(16, (3, 3), use_bias=False)(x))
        y = nn.Conv(16, (3, 3), name="mix")(y)
        x = y + nn.Conv(16, (1, 1), use_bias=False, name="shortcut")(x)
        return nn.Dense(10, name="classifier")(x.mean((1, 2)))


def resnet():
    return jax.eval_shape(ResNet().init, KEY, jnp.ones((1, 8, 8, 3)))["params"]


class EquinoxNet(eqx.Module):
    layers: list

    def __init__(self):
        def stack(build):
            return eqx.filter_vmap(build)(jax.random.split(KEY, LAYERS))

        self.layers = [
            eqx.nn.Conv2d(3, 8, 3, key=KEY),
            jax.nn.relu,
            eqx.nn.Conv1d(8, 12, 5, use_bias=False, key=KEY),
            eqx.nn.Conv(2, 8, 16, 1, key=KEY),
            eqx.nn.LayerNorm((8, 6)),
            eqx.nn.Embedding(50, 16, key=KEY),
            eqx.nn.Linear(16, 10, key=KEY),
            stack(lambda key: eqx.nn.Linear(16, 10, use_bias=False, key=key)),
            stack(lambda key: eqx.nn.Conv2d(3, 8, 3, key=key)),
            eqx.nn.Conv(1, 8, 4, 32, use_bias=False, key=KEY),
        ]

    def __call__(self, x):
        return self.layers[0](x)


def shaped(shapes):
    return jax.tree.map(
        lambda shape: jax.ShapeDtypeStruct(shape, jnp.float32),
        shapes,
        is_leaf=lambda x: isinstance(x, tuple),
    )


def by_name(axes):
    """The matrices' axes by path, without Flax's words for a kernel."""
    pairs = jax.tree.leaves_with_path(axes, lambda x: isinstance(x, Axes))
    names = (
        jax.tree_util.keystr(path, simple=True, separator="/") for path, _ in pairs
    )
    short = (re.sub(r"^params/|(/kernel|/weight)?(/value)?$", "", x) for x in names)
    return dict(zip(short, (axes for _, axes in pairs), strict=True))


def block(s):
    """The matrices of a transformer's block, after `s` axes of a stack."""
    heads = {f"block/attn/{x}": (s, (s + 1, s + 2)) for x in ("query", "key", "value")}
    dense = {"block/up": (s, s + 1), "block/down": (s, s + 1)}
    return heads | dense | {"block/attn/out": ((s, s + 1), s + 2)}


def offered_rules(error):
    """Each set of rules that an error prints."""
    lines = re.findall("rules = (.*)", str(error.value))
    return [eval(line, {"optax": optax}) for line in lines]
