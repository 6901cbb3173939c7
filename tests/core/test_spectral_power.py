"""The power of a matrix against an SVD in float64."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from optax.contrib import MuonDimensionNumbers as Axes

import powergrad_optax as pg
from powergrad_optax._spectral import power as kernel
from tests.core import reference


def power(x, H=-0.25, axes=(-2, -1), **keywords):
    tx = pg.scale_by_spectral_power(H, matrices=Axes(*axes), **keywords)
    return tx.update(x, tx.init(x))[0]


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def with_spectrum(s, shape):
    """The matrix, and its singular vectors."""
    u, v = (np.linalg.qr(normal(n, len(s), seed=n).astype(float))[0] for n in shape)
    return np.float32((u * s) @ v.T), u, v


def distance(a, b):
    return np.linalg.norm(np.asarray(a, b.dtype) - b) / np.linalg.norm(b)


def outside_span(y, u):
    y = np.asarray(y, float)
    return distance(u @ (u.T @ y), y)


def spread(s, H, shape=(48, 80), **keywords):
    """The highest ÷ the lowest of result ÷ s^H."""
    x, u, v = with_spectrum(s, shape)
    y = np.asarray(power(x, H, **keywords), float)
    found = np.diag(u.T @ y @ v)
    assert distance((u * found) @ v.T, y) < 0.01  # The singular vectors stay.
    assert_allclose(np.mean(y**2), 1, rtol=1e-5)
    assert found.min() > 0
    return (found / s**H).max() / (found / s**H).min()


# The table of docs/api.md: H, and the spread down to 1/70 and to 1/180.
SPREADS = (
    (-1, 1.5, 1.8),
    (-0.5, 1.25, 1.45),
    (-0.25, 1.2, 1.35),
    (0, 1.2, 1.25),
    (0.5, 1.15, 1.15),
)


@pytest.mark.parametrize(("H", "shallow", "deep"), SPREADS)
def test_singular_values_follow_the_power(H, shallow, deep):
    for depth, bound in (70, shallow), (180, deep):
        for shape, equals in ((48, 80), 1), ((80, 48), 2), ((48, 48), 8):
            s = np.r_[np.full(equals, equals**-0.25), np.geomspace(0.2, 1 / depth, 40)]
            assert spread(s, H, shape) < bound
        # A finer grid, whose fourth powers sum to 1.
        s = np.geomspace(0.3, 1 / depth, 200)
        s = np.r_[(1 - np.sum(s**4)) ** 0.25, s]
        assert spread(s, H, (201, 201)) < bound


@pytest.mark.parametrize("steps", [1, 3, 7])
def test_each_step_reaches_lower(steps):
    depth = 180 * 2.6 ** (steps - 5)
    s = np.r_[1, np.geomspace(0.3, 1 / depth, 20)]
    assert spread(s, -0.25, ns_steps=steps) < 1.35
    assert spread(np.r_[s, s[-1] / 2.6], -0.25, ns_steps=steps) > 2


def test_below_the_floor_the_map_is_linear():
    s = np.float32([1, 3e-4, 3e-5, 1e-6, 0])
    y = np.diag(power(np.diag(s), -1))
    assert_allclose(y[1:] / y[3], s[1:] / s[3], rtol=0.01)


def test_H_of_one_only_scales():
    x = normal(48, 80)
    assert_allclose(power(x, 1), x / np.sqrt(np.mean(x.astype(float) ** 2)), rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-30, 1e-25, 1e25, 7e37])
def test_the_gradient_s_scale_does_not_matter(scale):
    x = normal(48, 80)
    assert distance(power(x * np.float32(scale)), np.asarray(power(x))) < 1e-5


def test_each_matrix_of_a_stack_stands_alone():
    x = normal(3, 8, 16) * np.float32([1e-25, 0, 1e25])[:, None, None]
    assert_allclose(power(x), [power(m) for m in x], atol=1e-4)
    assert not power(x)[1].any()


def test_any_axes_may_be_the_sides():
    x = normal(2, 3, 5, 4, 6)
    got = power(x, axes=([4, 0], -2)).transpose(1, 2, 4, 0, 3).reshape(3, 5, 12, 4)
    want = power(x.transpose(1, 2, 4, 0, 3).reshape(3, 5, 12, 4))
    assert_allclose(got, want, atol=1e-4)


# From a sixteenth of the full rank on, the loop carries E - 1.
@pytest.mark.parametrize(("rank", "factor"), [(1, 1), (8, 1), (20, 2)])
def test_a_low_rank_stays_in_its_span(rank, factor):
    x, u, v = with_spectrum(np.linspace(1, 0.5, rank), (256, 512))
    for H, bound in (0, 1e-4), (-0.25, 4e-4), (-0.5, 2e-3), (-1, 2e-2):
        y = power(x, H)
        assert max(outside_span(y, u), outside_span(y.T, v)) < factor * bound


def test_a_full_rank_keeps_float32_s_precision():
    x = normal(48, 80)
    with jax.enable_x64(True):
        exact = np.asarray(power(np.float64(x), -1))
    assert distance(power(x, -1), exact) < 1e-5


def test_extreme_finite_input_gives_finite_results():
    big, tiny = np.finfo("f").max, np.finfo("f").tiny
    ones, one = (
        np.ones((64, 96), "f"),
        np.eye(64, 96, dtype="f") * np.eye(64, 1, dtype="f"),
    )
    x = np.stack(
        [big * ones, -big * one, tiny * ones, tiny / 8 * one, big * one + tiny]
    )
    for H in -1, 0, 1:
        assert np.isfinite(power(x, H, ns_steps=7)).all()
    assert_allclose(power(x)[0], 1, rtol=1e-2)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_is_computed_in_float32(dtype):
    x = jnp.asarray(1e4 * normal(8, 16), dtype)
    assert power(x).dtype == dtype
    assert (power(x) == power(x.astype("f")).astype(dtype)).all()


@pytest.mark.parametrize(
    ("dtype", "shares"),
    [(jnp.float16, [0.04, 0.14, 0.46, 0.99]), (jnp.bfloat16, [0.29, 0.74, 0.97, 1])],
)
def test_a_negative_H_magnifies_the_rounding_of_narrow_gradients(dtype, shares):
    """The figures of docs/api.md."""
    x, u, _ = with_spectrum(np.ones(1), (256, 512))
    rounded = jnp.asarray(100 * x, dtype).astype("f")
    found = [outside_span(power(rounded, H), u) for H in (0, -0.25, -0.5, -1)]
    assert_allclose(found, shares, atol=0.01)


def test_float64_keeps_its_precision(x64):
    u, v = (np.linalg.qr(np.float64(normal(n, 2)))[0] for n in (8, 16))
    y = power(1e-200 * u @ v.T, -1)
    assert y.dtype == np.float64
    assert_allclose(y, 8 * u @ v.T, atol=1e-10)


@pytest.mark.parametrize("shape", [(8, 16), (16, 8)])
def test_complex_matrices_keep_their_singular_vectors(shape):
    x = normal(*shape) + 1j * normal(*shape, seed=1)
    assert power(x).dtype == np.complex64
    assert distance(power(x), reference.spectral_power(x, -0.25)) < 0.06


def test_integer_gradients_become_floats_and_other_leaves_pass():
    grads = {"w": 7 * np.eye(4, dtype=int), "embedding": normal(8, 16)}
    tx = pg.scale_by_spectral_power()
    updates, state = tx.update(grads, tx.init(jax.tree.map(jnp.float32, grads)))
    assert_allclose(updates["w"], 2 * np.eye(4), rtol=1e-6)
    assert (updates["embedding"] == grads["embedding"]).all()
    assert jax.tree.leaves(state) == []


def test_a_schedule_is_read_at_the_count():
    tx, x = pg.scale_by_spectral_power(lambda n: 0.5 - 0.5 * n), normal(8, 16)
    state, update = tx.init(x), jax.jit(tx.update)
    for H in 0.5, 0, -0.5:
        y, state = update(x, state)
        assert_allclose(y, power(x, H), atol=1e-4)
    assert jax.tree.leaves(state) == [3]


def test_derivatives(x64):
    def projected(x, H):
        return jnp.sum(power(x, H) * normal(4, 6, seed=1))

    f, x, dx = (
        jax.jit(jax.value_and_grad(projected, (0, 1))),
        *np.float64(normal(2, 4, 6)),
    )
    by_x, by_H = f(x, -0.5)[1]
    assert_allclose(
        np.sum(by_x * dx),
        (f(x + 1e-6 * dx, -0.5)[0] - f(x - 1e-6 * dx, -0.5)[0]) / 2e-6,
        rtol=1e-5,
    )
    assert_allclose(
        by_H, (f(x, -0.5 + 1e-6)[0] - f(x, -0.5 - 1e-6)[0]) / 2e-6, rtol=1e-5
    )
    for singular in 0 * x, np.ones_like(x):
        assert all(np.isfinite(d).all() for d in f(singular, -1.0)[1])


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_it_takes_only_products_and_asks_for_their_full_precision(platform):
    with jax.default_matmul_precision("bfloat16"):
        export = jax.export.export(jax.jit(power), platforms=[platform])
        text = export(normal(8, 16), np.float32(-0.5)).mlir_module()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert len(products) == 3  # R, the loop's square, and the result.
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert "custom_call" not in text


@pytest.mark.parametrize("bits", [10, 7], ids=["TF32", "bfloat16"])
def test_an_accelerator_s_default_precision_would_ruin_a_low_rank(monkeypatch, bits):
    """Imitates a device that rounds the operands unless it is asked not to."""
    x, u, _ = with_spectrum(np.ones(1), (64, 128))

    def on_device(asked):
        def matmul(*operands):
            if asked != lax.Precision.HIGHEST:
                operands = (lax.reduce_precision(a, 8, bits) for a in operands)
            return jnp.matmul(*operands, precision="highest")

        with monkeypatch.context() as patch:
            patch.setattr(kernel, "_matmul", matmul)
            # Its `jit` would keep the imitation for other tests.
            return kernel.spectral_power.__wrapped__(x, -0.5, Axes(0, 1), 5, False)

    assert outside_span(on_device(kernel._matmul.keywords["precision"]), u) < 1e-3
    assert not outside_span(on_device(None), u) < 0.1
