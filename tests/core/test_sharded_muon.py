"""Matrices that are split over devices, and stacks of them."""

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

import powergrad_optax as pg

pytestmark = pytest.mark.cpu

STACK = {"up": {"kernel": ((4, 8, 48), P("x")), "bias": ((4, 48), P("x"))}}
# So many that they take their powers in groups.
STACKS = {f"up_{i}": STACK["up"] for i in range(9)}
SPLIT = {
    "wide": {"kernel": ((16, 48), P("x", "y"))},
    "tall": {"kernel": ((41, 16), P(None, ("x", "y")))},
    "query": {"kernel": ((16, 4, 12), P("y", "x")), "bias": ((4, 12), P("x"))},
    "conv": {"kernel": ((3, 3, 4, 16), P(None, None, "y", "x"))},
}


def each(f, layout):
    return jax.tree.map(lambda x: f(*x), layout, is_leaf=lambda x: isinstance(x, tuple))


def draw(shape, spec):
    return np.random.default_rng(shape).standard_normal(shape).astype(np.float32)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("dtype", [None, jnp.int8])
@pytest.mark.parametrize(
    "layout", [STACK, STACKS, SPLIT], ids=["stack", "stacks", "split"]
)
def test_sharded_parameters_give_the_unsharded_result(layout, dtype, axis_type):
    def two_steps(update, state, params):
        return update(params, update(params, state, params)[1], params)

    tx, plain = (
        pg.h_muon(1.0, weight_decay=0.1, momentum_dtype=dtype),
        each(draw, layout),
    )
    want = two_steps(jax.jit(tx.update), tx.init(plain), plain)[0]
    mesh = jax.make_mesh((4, 2), ("x", "y"), axis_types=(axis_type,) * 2)
    with jax.set_mesh(mesh):
        params = jax.device_put(
            plain, each(lambda _, spec: NamedSharding(mesh, spec), layout)
        )
        first = tx.init(params)
        # A compiled step takes its own state back only if the shardings stay.
        compiled = jax.jit(tx.update).lower(params, first, params).compile()
        updates, state = two_steps(compiled, first, params)
    chex.assert_trees_all_close(*jax.device_get((updates, want)), atol=1e-5)
    for tree in updates, optax.tree.get(state, "trace"):
        for name, layer in tree.items():
            got, leaf = layer["kernel"], params[name]["kernel"]
            assert got.sharding.is_equivalent_to(leaf.sharding, leaf.ndim)
    traffic = re.findall(r" (all-[a-z-]+|collective-\w+)\(", compiled.as_text())
    assert bool(traffic) == (layout is SPLIT)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("dtype", [None, jnp.int8])
def test_nnx_variables_with_sharding_annotations(dtype, axis_type):
    if axis_type == AxisType.Explicit and flax.__version__ == "0.12.0":
        pytest.skip("This Flax cannot build the model under an explicit mesh.")
    mesh = jax.make_mesh((4, 2), ("x", "y"), axis_types=(axis_type,) * 2)
    init = nnx.with_partitioning(nnx.initializers.normal(1.0), ("x", "y"))
    with jax.set_mesh(mesh):
        model = nnx.Linear(16, 48, kernel_init=init, rngs=nnx.Rngs(0))
        before = np.asarray(model.kernel[...])
        optimizer = nnx.Optimizer(
            model, pg.h_muon(1.0, 1, momentum_dtype=dtype), wrt=nnx.Param
        )
        nnx.jit(lambda m, o: o.update(m, nnx.state(m)))(model, optimizer)
    step = 0.2 * before / np.sqrt(np.mean(before**2))
    np.testing.assert_allclose(model.kernel[...], before - step, atol=1e-5)


@pytest.mark.parametrize(
    "build", [lambda **k: pg.h_muon(0.1, **k), pg.scale_by_spectral_power]
)
def test_under_shard_map_a_matrix_is_whole_or_refused(build):
    mesh = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Auto,))
    w = draw((2, 8, 8), None)

    def find(w):
        return pg.find_matrices(lambda w, x: x @ w[0] @ w[-1], w, np.ones(8))

    def power(w, matrices):
        tx = build(matrices=matrices)
        return tx.update(w, tx.init(w))[0]

    def mapped(f, spec):
        return jax.jit(jax.shard_map(f, mesh=mesh, in_specs=spec, out_specs=spec))(w)

    found, axes = find(w), optax.contrib.MuonDimensionNumbers(1, 2)
    for matrices, spec in (axes, P()), (found, P("x")):
        got = mapped(functools.partial(power, matrices=matrices), spec)
        np.testing.assert_allclose(got, power(w, axes), atol=1e-4)
    for matrices, spec in (axes, P("x")), (axes, P(None, "x")), (found, P(None, "x")):
        with pytest.raises(ValueError, match=r"shard_map.*jax\.jit"):
            mapped(functools.partial(power, matrices=matrices), spec)
    with pytest.raises(ValueError, match=r"outside jax\.shard_map"):
        mapped(lambda w: power(w, find(w)), P(None, "x"))
