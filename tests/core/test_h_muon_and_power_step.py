"""`h_muon` and `power_step` against their equations, and their narrow momenta."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import powergrad_optax as pg
from tests.core import reference
from tests.core.cases import assert_close, layer_params, run


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape).astype(np.float32)


def follow(tx, gradients, params=None):
    """The updates and the state after each of a sequence of gradients."""
    params = jax.tree.map(lambda g: g[0], gradients) if params is None else params

    def step(state, g):
        updates, state = tx.update(g, state, params)
        return state, (updates, state)

    return jax.lax.scan(step, tx.init(params), gradients)[1]


def test_h_muon_follows_its_equations():
    grads = {"kernel": normal(5, 8, 16), "embedding": normal(5, 6, 8)}
    params = {"kernel": normal(8, 16), "embedding": normal(6, 8)}
    rates, exponents = 0.1 * np.arange(1, 6), 0.5 - 0.25 * np.arange(5)
    rate, adams = lambda n: 0.1 * (n + 1), {"b1": 0.7, "b2": 0.8, "eps": 0.1}
    tx = pg.h_muon(rate, lambda n: 0.5 - 0.25 * n, 0.6, 0.3, adam_scale=3, **adams)
    got, _ = follow(tx, grads, params)
    for t, m in enumerate(reference.momenta(grads["kernel"], 0.6)):
        step = (got["kernel"][t] / -rates[t] - 0.3 * params["kernel"]) / 0.2
        exact = reference.spectral_power(m, exponents[t])
        assert np.linalg.norm(step - exact) < 0.06 * np.linalg.norm(exact)
        ours = pg.scale_by_spectral_power(exponents[t]).update(np.float32(m), ())[0]
        assert_allclose(step, ours, atol=1e-4)
    adam, _ = follow(optax.adam(lambda n: 3 * rate(n), **adams), grads["embedding"])
    assert_allclose(got["embedding"], adam, rtol=1e-4)


@pytest.mark.parametrize("H", [0, -0.5, 1])
@pytest.mark.parametrize("rank", [1, 4, 32])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_step_is_as_long_as_the_orthogonal_factor_of_its_momentum(
    x64, H, rank, dtype
):
    u, v = (np.linalg.qr(np.float64(normal(n, rank)))[0] for n in (32, 48))
    grads = dtype((u * np.linspace(1, 0.3, rank)) @ v.T)
    updates, _ = follow(pg.h_muon(1.0, H), grads[None])
    # The count of the rank is raised by 0.1%, and the length goes with its root.
    want = 0.2 * 48**0.5 * min(1.001 * rank, 32) ** 0.5
    # Ten products multiply an eigenvalue of zero by 2.6^10, and so its rounding too.
    # The count has twice their sum, and its root half of that. From a sixteenth of
    # the full rank on, each is rounded near -1. Below, they share one rounding of 1.
    roundings = (32 - rank) ** 0.5 if rank >= 2 else 1
    noise = 2 * roundings * np.finfo(dtype).eps * 2.6**10 / rank
    assert_allclose(np.linalg.norm(updates), want, rtol=1e-5 + noise)


@pytest.mark.parametrize("dtype", [None, jnp.int8])
def test_a_matrix_whose_gradient_stops_only_decays(dtype):
    axes = optax.contrib.MuonDimensionNumbers(0, 2)
    tx = pg.h_muon(0.1, weight_decay=0.5, matrices=axes, momentum_dtype=dtype)
    grads, params = normal(3, 8, 2, 16), normal(8, 2, 16)
    busy, _ = follow(tx, grads, params)
    grads[1, :, 0] = 0
    got, _ = follow(tx, grads, params)
    assert_allclose(got[1, :, 0], -0.05 * params[:, 0], rtol=1e-6)
    assert_allclose(got[:, :, 1], busy[:, :, 1], atol=1e-6)
    assert np.linalg.norm(got[2, :, 0] + 0.05 * params[:, 0]) > 0.2


@pytest.mark.cpu
def test_many_matrices_get_their_own_steps_and_share_their_scratch():
    tx, grads = pg.h_muon(0.1), list(normal(24, 64, 64))

    def step(params, state, grads):
        updates, state = tx.update(grads, state)
        return optax.apply_updates(params, updates), state

    args = grads, tx.init(grads), grads
    compiled = jax.jit(step, donate_argnums=(0, 1)).lower(*args).compile()
    # The results take 4 bytes a value, and scratch for all of them would take 12 more.
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 24 * 64 * 64
    alone = [g + tx.update(g, tx.init(g))[0] for g in grads]
    chex.assert_trees_all_close(compiled(*args)[0], alone, atol=1e-5)


@pytest.mark.parametrize("nesterov", [True, False])
def test_power_step_follows_its_equations(nesterov):
    grads, params = (
        {"a": normal(5, 7), "b": normal(5, 3)},
        {"a": normal(7), "b": normal(3)},
    )
    mask = {"a": True, "b": False}
    got, _ = follow(
        pg.power_step(0.1, 0.3, 0.6, 0.5, nesterov=nesterov, mask=mask), grads, params
    )
    for key, g in grads.items():
        u = np.array([*reference.momenta(g, 0.6, nesterov)])
        want = np.sign(u) * abs(u) ** 0.3 + 0.5 * mask[key] * params[key]
        assert_allclose(got[key], -0.1 * want, rtol=1e-4)


@pytest.mark.parametrize("build", [pg.h_muon, pg.power_step])
@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_is_computed_and_kept_in_float32(build, dtype):
    grads = {"w": 1e4 * normal(3, 8, 16), "b": np.float32([[0, 1e-6, 6e4]] * 3)}
    grads = optax.tree.cast(jax.tree.map(jnp.asarray, grads), dtype)
    got, state = follow(build(0.1), grads)
    want, wide_state = follow(build(0.1), optax.tree.cast(grads, jnp.float32))
    chex.assert_trees_all_equal(got, optax.tree.cast(want, dtype), strict=True)
    chex.assert_trees_all_equal_dtypes(state, wide_state)
    chex.assert_trees_all_close(state, wide_state)


@pytest.mark.parametrize("dtype", [None, jnp.int8, jnp.bfloat16])
def test_the_gradient_s_scale_does_not_move_h_muon(dtype):
    tx, grads = pg.h_muon(1.0, momentum_dtype=dtype), normal(4, 8, 48)
    small, usual, large = jax.vmap(lambda s: follow(tx, s * grads)[0])(
        2.0 ** np.float32([-83, 0, 83])
    )
    assert_close([small, large], [usual, usual])


@pytest.mark.parametrize("build", [pg.h_muon, pg.power_step])
@pytest.mark.parametrize("dtype", [jnp.int8, jnp.bfloat16, jnp.float16])
def test_a_narrow_momentum_rounds_only_what_it_keeps(build, dtype):
    grads = normal(50, 16, 64)
    (got, state), (want, _) = (
        follow(build(1.0, 0.5, momentum_dtype=d), grads) for d in (dtype, None)
    )
    assert optax.tree.get(state, "trace").dtype == dtype
    assert_allclose(got[0], want[0], atol=1e-5)
    assert 0 < np.linalg.norm(got - want) < 0.05 * np.linalg.norm(want)


@pytest.mark.parametrize(
    "shape", [(8, 40), (1601, 8), (6, 8, 8), (64, 4, 16), (3, 3, 4, 4)]
)
def test_int8_takes_at_most_1_1_bytes(shape):
    params = {"conv": {"kernel": jax.ShapeDtypeStruct(shape, jnp.float32)}}
    for build in pg.h_muon, pg.power_step:
        state = jax.eval_shape(build(0.1, momentum_dtype=jnp.int8).init, params)
        arrays = [x for x in jax.tree.leaves(state) if x.ndim]
        assert [x.shape for x in arrays if x.dtype == jnp.int8] == [shape]
        assert sum(x.size * x.dtype.itemsize for x in arrays) <= 1.1 * np.prod(shape)


@pytest.mark.parametrize("momentum", [0.9, 0.99])
@pytest.mark.parametrize("dtype", [jnp.int8, jnp.float16, jnp.float8_e4m3fn])
def test_a_coordinate_whose_gradient_stops_comes_to_rest(dtype, momentum):
    grads = np.zeros((3000, 2, 64), np.float32)
    grads[:, 0, 0], grads[:20, 0, 1:60] = 1, normal(20, 59)
    tx = pg.power_step(1.0, momentum=momentum, momentum_dtype=dtype)
    # Under `jit`, XLA leaves out the history of the states, which is slow in float8.
    updates = jax.jit(lambda grads: follow(tx, grads)[0])(grads)
    assert np.count_nonzero(updates[20, 0]) > 50 and updates[:, 0, 0].all()
    assert not updates[round(25 / (1 - momentum)) :, 0, 1:].any()
    assert not updates[:, 0, 60:].any() and not updates[:, 1].any()


@pytest.mark.parametrize("largest", [1e-30, 1.0, 3e38])
def test_int8_keeps_a_momentum_of_any_size(largest):
    g = np.linspace(-1, 1, 4 * 64, dtype="f").reshape(4, 64)
    tx = pg.power_step(1.0, 1, 0.5, nesterov=False, momentum_dtype=jnp.int8)
    updates, _ = follow(tx, np.stack([largest * g, 0 * g]))
    assert_allclose(np.float64(updates[1]) / largest, -0.5 * g, atol=0.5 / 127)


def test_int8_keeps_gradients_below_one_code_on_average():
    g = np.r_[1, np.linspace(-0.02, 0.02, 63)].astype(np.float32)
    updates, _ = follow(
        pg.power_step(1.0, 1, momentum_dtype=jnp.int8), np.tile(g, (2000, 1))
    )
    assert_allclose(updates[200:].mean(0), -10 * g, atol=0.01)


def test_int8_s_rounding_errors_have_no_direction_of_their_own():
    g = normal(1, 128, 128)
    _, state = follow(pg.h_muon(1.0, momentum_dtype=jnp.int8), g)
    code, scale = (optax.tree.get(state, field)[0] for field in ("trace", "scale"))
    s = np.linalg.svd(code - 127 * g[0] / scale, compute_uv=False)
    assert s[0] < 2.2 * np.sqrt(np.mean(s**2))  # It is 2 for independent errors.


@pytest.mark.parametrize("dtype", [jnp.int8, jnp.float16, jnp.float8_e4m3fn])
def test_a_narrow_momentum_makes_no_nan_and_hides_none(dtype):
    tx = pg.power_step(1.0, momentum_dtype=dtype)
    grads = np.float32([[1e25, 0], [-1e25, 0], [1, 0], [np.nan, 0], [1, 0]])
    assert np.isfinite(follow(tx, grads)[0][:, 0]).tolist() == [1, 1, 1, 0, 0]


@pytest.mark.parametrize("build", [pg.h_muon, pg.power_step])
def test_int8_passes_over_what_has_no_gradient_or_no_values(build):
    tx = build(0.1, weight_decay=0.1, momentum_dtype=jnp.int8)
    params = layer_params() | {
        "v": normal(8, 4),
        "one": 1.0,
        "empty": np.zeros((0, 4), "f"),
    }
    _, before = run(tx, params, 1)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        updates, after = jax.jit(tx.update)(params | {"w": None}, before, params)
    assert updates["w"] is None and updates["v"].all()
    for field in "trace", "scale":
        old, new = (optax.tree.get(state, field) for state in (before, after))
        assert (old["w"] == new["w"]).all() and (old["v"] != new["v"]).any()


def test_a_momentum_that_is_restored_in_another_dtype_goes_on():
    tx = pg.h_muon(0.01, momentum_dtype=jnp.bfloat16)
    params, state = run(tx, layer_params())
    wide = jax.tree.map(lambda x: x.astype("f") if x.ndim else x, state)
    assert_close(*(tx.update(params, s)[0] for s in (state, wide)))


@pytest.mark.parametrize(
    ("saved", "asked"), [(jnp.int8, None), (jnp.int8, jnp.bfloat16), (None, jnp.int8)]
)
def test_codes_are_never_taken_for_floats(saved, asked):
    state = pg.h_muon(0.01, momentum_dtype=saved).init(layer_params())
    with pytest.raises(ValueError, match="momentum_dtype"):
        pg.h_muon(0.01, momentum_dtype=asked).update(layer_params(), state)


@pytest.mark.parametrize("build", [pg.h_muon, pg.power_step])
@pytest.mark.parametrize("dtype", [None, jnp.int8])
def test_integer_parameters_stand_still_whatever_their_gradient(build, dtype):
    tx = build(0.1, weight_decay=0.1, momentum_dtype=dtype)
    params = {"w": jnp.eye(4), "index": jnp.ones((4, 4, 4), int)}
    updates, _ = tx.update(params, tx.init(params), params)
    assert updates["w"].any() and not updates["index"].any()


def test_the_state_takes_its_parameters_shardings_as_that_of_optax_s_muon_does():
    def is_masked(x):
        return isinstance(x, optax.MaskedNode)

    tx, specs = pg.h_muon(0.1), {"w": "split", "b": "whole"}
    marked = optax.tree.map_params(
        tx,
        lambda x, spec: x if is_masked(x) else spec,
        tx.init(layer_params()),
        specs,
        is_leaf=is_masked,
    )
    assert [x for x in jax.tree.leaves(marked) if isinstance(x, str)] == [
        "split",
        "whole",
        "whole",
    ]


@pytest.mark.parametrize("dtype", [None, jnp.int8, jnp.bfloat16])
def test_h_muon_s_derivatives_at_a_zero_gradient_are_finite(dtype):
    def total(grads, H):
        tx = pg.h_muon(0.1, H, momentum_dtype=dtype)
        return optax.tree.sum(follow(tx, grads)[0])

    zeros = {"w": jnp.zeros((2, 4, 4)), "b": jnp.zeros((2, 4))}
    chex.assert_tree_all_finite(jax.jit(jax.grad(total, (0, 1)))(zeros, -0.5))
