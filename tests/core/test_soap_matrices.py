"""`h_soap` with `matrices`: joined sides, and stacks whose members step alone."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen as nn
from flax import nnx
from numpy.testing import assert_allclose
from optax.contrib import MuonDimensionNumbers as Axes

import powergrad_optax as pg
from tests.core import reference
from tests.core.models import KEY
from tests.core.test_soap import DEFAULT, follow, normal, scan, soap, steps

STACK = soap(matrices=Axes(1, 2))


@pytest.mark.parametrize(
    ("shape", "inputs", "outputs"),
    [
        ((6, 6), [1], [0]),
        ((6, 2, 3), [0], [1, 2]),
        ((1, 2, 3, 6), [0, 1, 2], [3]),
        ((3, 6, 2), [2, 0], [1]),
        ((3, 4, 4), [1], [2]),
        ((4, 3, 4), [-1], [0]),
        ((2, 2, 3, 2, 4), [1, 3], [4]),
    ],
)
@pytest.mark.parametrize("phase", [0, 1j])
def test_each_matrix_follows_the_rule(x64, shape, inputs, outputs, phase):
    def matrices(x):
        """Each matrix's history."""
        axes = [axis % len(shape) + 1 for axis in inputs + outputs]
        x = np.moveaxis(x, [0, *axes], range(-len(axes) - 1, 0))
        side = np.prod([shape[axis] for axis in inputs])
        return x.reshape(-1, 25, side, side)

    g = normal(25, *shape) + phase * normal(25, *shape, seed=1)
    got, states = follow(soap(matrices=Axes(inputs, outputs)), g)
    assert states.mu.shape == states.nu.shape == g.shape
    for found, history in zip(matrices(got), matrices(g), strict=True):
        assert_allclose(found, reference.soap(history, -0.5), atol=1e-8)


def test_a_joined_side_that_is_too_long_keeps_its_coordinates(x64):
    g = normal(25, 2, 4, 3, 3)
    got, states = follow(soap(matrices=Axes(1, (2, 3)), max_precond_dim=8), g)
    assert {axis: x.shape[1:] for axis, x in states.bases.items()} == {0: (2, 4, 4)}
    want = reference.soap(g[:, 1].reshape(25, 4, 9), -0.5, longest=8)
    assert_allclose(got[:, 1].reshape(25, 4, 9), want, atol=1e-8)


def test_other_leaves_step_as_they_do_without_matrices():
    shapes = {"w": (3, 4, 4), "b": (3, 4), "t": (2, 3, 4), "s": (), "e": (0, 4, 4)}
    g = {name: np.float32(normal(14, *shape)) for name, shape in shapes.items()}
    matrices = dict.fromkeys(shapes) | {"w": Axes(1, 2), "e": Axes(1, 2)}
    got, want = (follow(tx, g)[0] for tx in (soap(matrices=matrices), DEFAULT))
    assert not np.allclose(got.pop("w"), want.pop("w"), atol=0.1)
    chex.assert_trees_all_close(got, want, atol=1e-5)


def test_a_member_s_scale_zeros_and_nan_are_its_own():
    g = np.float32(normal(25, 6, 4, 4))
    want = np.stack([steps(DEFAULT, g[:, i]) for i in range(6)], 1)
    g[:, 0] *= 1e-25
    g[:, 1] *= 1e25
    g[14:, 2], want[14:, 2] = 0, 0
    g[5, 3, 0, 0], want[5:, 3] = np.nan, np.nan
    g[:, 4, 1] = 0
    got = np.array(steps(STACK, g))
    assert not got[:, 4, 1].any() and got[1:, 4, 0].all()
    got[:, 4] = want[:, 4]
    assert_allclose(got, want, atol=1e-3)


def test_a_state_for_other_matrices_is_refused():
    g = jnp.ones((4, 2, 2))
    others = DEFAULT, STACK, soap(matrices=Axes(0, (1, 2))), soap(matrices=Axes(0, 2))
    others += (soap(matrices=Axes(0, (1, 2)), max_precond_dim=3),)
    for tx in others:
        for state in (other.init(g) for other in others if other is not tx):
            with pytest.raises(ValueError, match="made for other matrices"):
                tx.update(g, state)


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        ({"v": None}, "no entry for the leaf 'w'"),
        (Axes(0, 3), "does not fit 'w'"),
        (True, "must be None or an"),
    ],
)
def test_matrices_that_do_not_fit_are_named(matrices, message):
    with pytest.raises((TypeError, ValueError), match=message):
        soap(matrices=matrices).init({"w": jnp.ones((4, 4))})


def test_names_are_read_only_if_asked_and_wrappers_may_hide_leaves():
    layer = {"kernel": np.float32(normal(3, 5, 8)), "bias": np.float32(normal(3, 8))}
    params = {"up": layer, "down": layer, "count": jnp.ones((4, 4, 4), int)}
    assert list(DEFAULT.init(params)[0].bases["up"]["kernel"]) == [0, 1, 2]
    inject = optax.inject_hyperparams(pg.h_soap, "matrices", jnp.float32)
    tx = inject(0.1, matrices=pg.matrix_axes)
    tx = optax.masked(tx, {"up": True, "down": False, "count": True})
    state = tx.init(params)
    assert optax.tree.get(state, "scale")["up"]["kernel"].shape == (3,)
    # The bias still tells that its kernel is a stack.
    grads = params | {"up": layer | {"bias": None}}
    for _ in range(2):
        updates, state = tx.update(grads, state, params)
    assert updates["up"]["bias"] is None and not updates["count"].any()
    assert jnp.vdot(updates["up"]["kernel"], layer["kernel"]) < 0
    with pytest.raises(TypeError, match='static_args="matrices"'):
        optax.inject_hyperparams(pg.h_soap)(0.1, matrices=pg.matrix_axes).init(params)


def test_vmap_grad_and_export_go_through_a_stack(x64):
    def total(tx):
        return lambda g: jnp.sum(scan(tx, g)[0] ** 3)

    g = normal(2, 12, 3, 2, 2)
    apart = jax.vmap(jax.vmap(jax.grad(total(DEFAULT)), 1, 1))(g)
    assert_allclose(jax.vmap(jax.grad(total(STACK)))(g), apart, atol=1e-6)
    sums = jax.jit(jax.vmap(total(STACK)))
    assert_allclose(jax.grad(lambda g: sums(g).sum())(g), apart, atol=1e-6)
    shapes = jax.export.symbolic_args_specs((g,), "_, _, layers, _, _")
    exported = jax.export.export(sums)(*shapes)
    want = jax.vmap(jax.vmap(total(DEFAULT), 1))(g).sum(1)
    assert_allclose(exported.call(g), want, atol=1e-8)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.complex64])
def test_strict_promotion_and_debugging(dtype):
    g = jnp.asarray(normal(12, 2, 3, 3) * [[[1]], [[0]]], dtype)
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.disable_jit(),
    ):
        got, _ = scan(STACK, g)
    assert got.dtype == dtype and got[1:, 0].all() and not got[:, 1].any()


# Each gives a scanned model's parameters and forward pass, and then one layer's. Their
# matrices are square, since rounding picks the basis of a factor of low rank.
X, LAYERS = np.float32(normal(5, 4)), 3


def linen_twins():
    class Block(nn.Module):
        @nn.compact
        def __call__(self, x, _=None):
            x += nn.MultiHeadDotProductAttention(2)(x)
            return x + nn.Conv(4, 1)(x), None

    axes = {"variable_axes": {"params": 0}, "split_rngs": {"params": True}}
    scanned = nn.scan(Block, length=LAYERS, **axes)()
    return (
        jax.eval_shape(scanned.init, KEY, X, None),
        lambda p, x: scanned.apply(p, x, None)[0],
        lambda p, x: Block().apply(p, x)[0],
    )


def nnx_twins():
    def build(key):
        rngs = nnx.Rngs(key)
        attention = nnx.MultiHeadAttention(2, 4, decode=False, rngs=rngs)
        return nnx.Sequential(attention, nnx.Linear(4, 4, rngs=rngs))

    graph, params = nnx.split(nnx.vmap(build)(jax.random.split(KEY, LAYERS)))
    layers = nnx.scan(lambda x, layer: layer(x), out_axes=nnx.Carry)
    return (
        params,
        lambda p, x: layers(x, nnx.merge(graph, p)),
        lambda p, x: nnx.merge(graph, p)(x),
    )


def equinox_twins():
    def build(key):
        return eqx.nn.MLP(4, 4, 4, 1, jnp.tanh, key=key)

    def layer(p, x):
        return jax.vmap(eqx.combine(p, rest))(x)

    stack = eqx.filter_vmap(build)(jax.random.split(KEY, LAYERS))
    params, rest = eqx.partition(stack, eqx.is_array)
    return (
        params,
        lambda p, x: jax.lax.scan(lambda x, p: (layer(p, x), None), x, p)[0],
        layer,
    )


@pytest.mark.parametrize(
    ("twins", "count"), [(linen_twins, 5), (nnx_twins, 5), (equinox_twins, 2)]
)
def test_a_scanned_model_s_matrices_step_as_its_unscanned_twin_s(twins, count):
    def run(apply, gradients):
        first = jax.tree.map(lambda g: g[0], gradients)
        matrices = pg.find_matrices(apply, first, X)
        return follow(soap(matrices=matrices), gradients)[0]

    def unscanned(layers, x):
        for p in layers:
            x = layer(p, x)
        return x

    def split(tree):
        return [jax.tree.map(lambda x, i=i: x[:, i], tree) for i in range(LAYERS)]

    def draw(p):
        sizes = np.geomspace(1, 1e-4, LAYERS).reshape(-1, *[1] * (p.ndim - 1))
        return np.float32(sizes * rng.standard_normal((14, *p.shape)))

    (params, scanned, layer), rng = twins(), np.random.default_rng(0)
    g = jax.tree.map(draw, params)
    got, want = split(run(scanned, g)), run(unscanned, split(g))
    pairs = zip(jax.tree.leaves_with_path(got), jax.tree.leaves(want), strict=True)
    kernels = [(x, y) for (path, x), y in pairs if "bias" not in str(path)]
    assert len(kernels) == count * LAYERS
    for x, y in kernels:
        assert_allclose(x, y, atol=2e-3)
