"""What `signed_power` does with each kind of input, and how it compiles."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import jax.test_util
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import powergrad_optax as pg

PLAIN = optax.identity()
FLOATS = [jnp.float16, jnp.bfloat16, jnp.float32, jnp.float64]


def both_ways(x, H):
    return pg.signed_power(x, H), jax.jit(pg.signed_power)(x, H)


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("H", [0, 0.3, 0.5, 1, 1.2])
def test_special_values(x64, dtype, H):
    x = jnp.array([0, -0.0, np.nan, np.inf, -np.inf], dtype)
    top = np.inf if H > 0 else 1
    for h in both_ways(x, H):
        assert h.dtype == dtype
        assert_array_equal(h.astype(float), [0, 0, np.nan, top, -top])


@pytest.mark.parametrize("dtype", FLOATS)
def test_zero_gives_the_sign_and_one_the_input(x64, dtype):
    x = jnp.asarray(np.random.default_rng(0).standard_cauchy(1000), dtype)
    for h in both_ways(x, 0):
        assert_array_equal(h, jnp.sign(x))
    for h in both_ways(x, 1):
        assert_array_equal(h, x)


def test_a_traced_one_keeps_the_extremes():
    info = np.finfo("f")
    x = np.float32([info.max, -info.tiny, 1, -1, np.int32(2**31 - 1).view("f")])
    assert_array_equal(jax.jit(pg.signed_power)(x, 1.0), x)


def test_a_python_one_keeps_every_bit():
    bits = np.array([1, 0x80000000, 0x7FC00123, 0x3F800001], np.uint32)
    assert_array_equal(np.asarray(pg.signed_power(bits.view("f"), 1)).view("I"), bits)


@pytest.mark.parametrize("H", [0, 0.5, 0.7])
def test_float32_subnormals_count_as_zero(H):
    assert pg.signed_power(np.float32([1e-40, -1e-45]), H).tolist() == [0, 0]


@pytest.mark.parametrize("dtype", [*FLOATS, jnp.complex64, jnp.complex128])
def test_the_dtype_of_H_does_not_leak(x64, dtype):
    for H in [np.float64(2), np.array(2), 2, *(jnp.array(2, d) for d in FLOATS)]:
        h = pg.signed_power(jnp.array([-3], dtype), H)
        assert h.dtype == dtype
        assert_allclose(np.asarray(h).astype(complex), [-9], rtol=3e-7)


@pytest.mark.parametrize("dtype", [jnp.int8, jnp.uint8, jnp.int32, jnp.int64])
@pytest.mark.parametrize("H", [0.5, 1])
def test_integers_are_promoted_as_by_sqrt(x64, dtype, H):
    x = jnp.array([0, 4], dtype)
    assert pg.signed_power(x, H).dtype == jnp.sqrt(x).dtype
    assert_allclose(pg.signed_power(x, H), [0, 4**H])


@pytest.mark.parametrize("H", [0, 0.5, 0.7, 1, 1.2])
def test_complex_keeps_the_phase(H):
    z = np.complex64([3 - 4j, -1e-25j, -2, 1e25 + 1e24j, 0])
    want = np.exp(1j * np.angle(z)) * exact_modulus(z) ** float(np.float32(H))
    for h in both_ways(z, H):
        assert_allclose(h, np.where(z == 0, 0, want), rtol=1e-6)


def exact_modulus(z):
    return abs(z.astype(complex))


def test_complex_extremes():
    z = np.complex64([3e38 + 3e38j, complex(np.inf, 1), complex(1, np.nan)])
    h = pg.signed_power(z, 0.5)
    assert_allclose(h[0], z[0] / exact_modulus(z[0]) ** 0.5, rtol=1e-6)
    assert jnp.isinf(h[1])
    assert jnp.isnan(h[2])


def test_leaves_without_numbers_pass_through():
    for x in None, optax.MaskedNode(), np.zeros(3, jax.dtypes.float0):
        assert pg.signed_power(x, 0.7) is x
    assert pg.signed_power(jnp.zeros((0, 3)), 0.7).shape == (0, 3)


@pytest.mark.parametrize("diff", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32, jnp.complex64])
def test_derivatives_at_zero(diff, dtype):
    def f(x, H):
        return pg.signed_power(x.astype(dtype), H).real.astype(jnp.float32)

    zero, exponents = jnp.zeros([]), [0.0, 0.5, 0.7, 1.0, 1.2, 2.0]
    constant = jax.jit(lambda x: [diff(f)(x, H) for H in exponents])
    assert constant(zero) == [H == 1 for H in exponents]
    first, second = jax.jit(diff(f, (0, 1))), jax.jit(diff(diff(f, (0, 1)), (0, 1)))
    for H in exponents:
        assert first(zero, H) == (H == 1, 0)
        assert np.isfinite(second(zero, H)).all()


@pytest.mark.parametrize("H", [0, 0.5, 0.7, 1, 1.2, 2.5])
def test_no_step_of_a_kernel_sets_off_a_debugging_alarm(H):
    top = np.finfo("f").max ** (0.999 / max(H, 0.999))
    x = np.float32([0, -1e-40, np.finfo("f").tiny, -top])
    H = jnp.float32(H) if H == 1 else H  # A Python 1 would skip the kernel.
    with jax.disable_jit(), jax.debug_nans(True):
        assert pg.signed_power(np.float32([np.inf] * 4), H).min() >= 1
        with jax.debug_infs(True):
            h = pg.signed_power(x, H)
    assert_allclose(h, pg.signed_power(x, H), rtol=3e-7)


def test_the_root_of_a_square_is_exact():
    n = np.arange(-4096, 4097, dtype="f")
    assert_array_equal(pg.signed_power(n * abs(n), 0.5), n)


@pytest.mark.parametrize("H", [0.5, 0.7])
def test_one_array_exports_with_a_symbolic_size(H):
    power = jax.jit(functools.partial(pg.signed_power, H=H))
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), jnp.float32)
    x = np.float32([4, -9, 0])
    assert_array_equal(jax.export.export(power)(shape).call(x), power(x))


@pytest.mark.parametrize("H", [0.0, 0.25, 0.5, 1.0, 1.5])
def test_derivatives_elsewhere_are_exact(H):
    x = np.float32([-1e20, -3, -1e-20, 0.25, 1, 7])
    size = abs(x.astype(float))
    dx, dH = jax.vmap(jax.grad(pg.signed_power, (0, 1)), (0, None))(x, H)
    assert_allclose(dx, H * size ** (H - 1), rtol=1e-6)
    assert_allclose(dH, np.sign(x) * size**H * np.log(size), rtol=1e-6)
    assert_allclose(jax.grad(lambda x: pg.signed_power(x, H).sum())(x), dx, rtol=1e-6)


@pytest.mark.parametrize("x", [[-2.0, 0.3], [1 - 2j, -0.5 + 0.5j]])
def test_second_derivatives_match_finite_differences(x64, x):
    jax.test_util.check_grads(jax.jit(pg.signed_power), (jnp.array(x), 0.7), order=2)


def test_small_leaves_of_a_large_tree_get_the_same_power():
    grads = [jnp.linspace(-2, 2, 10_001), jnp.array([0, -3, np.inf, np.nan, 1e-9])]
    for H in 0, 0.5, 0.7:
        updates, _ = pg.power_gradient(H).update(grads, optax.EmptyState())
        want = [pg.signed_power(g, H) for g in grads]
        chex.assert_trees_all_close(updates, want, rtol=3e-7)


def adam_step(first):
    tx = optax.chain(first, optax.adam(1e-3))

    def step(params, state, grads):
        updates, state = tx.update(grads, state)
        return optax.apply_updates(params, updates), state

    params = jax.ShapeDtypeStruct((1 << 16,), jnp.float32)
    args = params, jax.eval_shape(tx.init, params), params
    return jax.jit(step, donate_argnums=(0, 1)), args


@pytest.mark.cpu
def test_an_adam_step_with_the_root_needs_no_scratch_array():
    step, args = adam_step(pg.power_gradient(0.5))
    assert step.lower(*args).compile().memory_analysis().temp_size_in_bytes < 1024


@functools.cache
def training_scratch(first):
    tx = optax.chain(first, optax.adam(1e-3))

    def step(params, state, x):
        grads = jax.grad(lambda w: jnp.sum(jnp.tanh(x @ w[0]) @ w[1]))(params)
        updates, state = tx.update(grads, state)
        return optax.apply_updates(params, updates), state

    *params, x = (jax.ShapeDtypeStruct(s, "f") for s in [(96, 64), (64, 80), (8, 96)])
    step = jax.jit(step, donate_argnums=(0, 1))
    compiled = step.lower(params, jax.eval_shape(tx.init, params), x).compile()
    return compiled.memory_analysis().temp_size_in_bytes


@pytest.mark.parametrize("H", [0.5, 0.7, pg.exponent_schedule()])
@pytest.mark.cpu
def test_a_training_step_on_cpu_needs_no_more_scratch_than_with_adam(H):
    extra = training_scratch(pg.power_gradient(H)) - training_scratch(PLAIN)
    assert extra < 1024


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
@pytest.mark.parametrize("H", [0.5, 0.7, pg.exponent_schedule()])
def test_accelerators_get_the_native_power(platform, H):
    step, args = adam_step(pg.power_gradient(H))
    text = jax.export.export(step, platforms=[platform])(*args).mlir_module()
    assert ("bitcast_convert" in text) == (platform == "cpu")
    if H != 0.5:
        native = re.search(r"stablehlo.power.*65536xf32", text)
        assert bool(native) == (platform != "cpu")
