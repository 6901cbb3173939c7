"""`signed_power` against float64, in units in the last place (ulp)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import powergrad_optax as pg
from benchmarks.accuracy import exact, random_normals, ulps

traced_power = jax.jit(pg.signed_power)
quick = settings(max_examples=200, derandomize=True, deadline=None, database=None)
normal_floats = st.floats(width=32, allow_nan=False, allow_subnormal=False)
exponents = st.floats(0, 2, width=32, allow_subnormal=False)


def power(H, mode):
    if mode == "traced":
        return lambda x: traced_power(x, np.float32(H))
    return jax.jit(lambda x: pg.signed_power(x, H))


@jax.jit
def binade_error(got, want, scale):
    want = want * scale
    binade = jax.lax.bitcast_convert_type(want, jnp.int64) >> 52
    per_ulp = jax.lax.bitcast_convert_type((2046 + 23 - binade) << 52, jnp.float64)
    normal = (want >= 2.0**-126) & (want <= float(np.finfo("f").max))
    error = jnp.where(normal, abs(got - want) * per_ulp, 0)
    return jnp.max(jnp.where(jnp.isnan(error), jnp.inf, error))


@pytest.mark.long
@pytest.mark.parametrize(
    ("H", "mode", "limit"),
    [
        (0.5, "constant", 2),
        (0.999, "traced", 2),
        (1.999, "constant", 3),
    ],
)
def test_every_positive_normal_float32(x64, H, mode, limit):
    # (2^e·m)^H = 2^(eH)·m^H, so one table of m^H serves all 254 binades.
    mantissas = np.arange(127 << 23, 128 << 23, dtype=np.int32).view("f")
    table, f = jnp.asarray(exact(mantissas, H)), power(H, mode)
    mantissas = jnp.asarray(mantissas)
    # In pieces, which stay in the cache and are not paged in anew for each binade.
    pieces = list(zip(jnp.split(mantissas, 8), jnp.split(table, 8), strict=True))
    worst = max(
        float(binade_error(f(m * 2.0**e), want, exact(2.0**e, H)))
        for m, want in pieces
        for e in range(-126, 128)
    )
    assert 0.4 < worst <= limit


def test_float32_over_many_exponents():
    x = random_normals()
    for H in [0, 1e-30, 1e-6, 0.5, 1, 2, *np.random.default_rng(1).uniform(0, 2, 60)]:
        assert ulps(power(H, "traced")(x), exact(x, H)) <= (2 if H <= 1 else 3), H


@pytest.mark.parametrize("H", [0, 0.25, 1 / 3, 0.7, 0.9, 1.2, 1.4, 1.5, 2])
def test_float32_with_a_constant_exponent(H):
    x = random_normals()
    assert ulps(power(H, "constant")(x), exact(x, H)) <= (2 if H <= 1 else 3)


@pytest.mark.parametrize("H", [0.5, 0.55, 0.999, 2])
def test_float32_without_fused_multiply_adds(H):
    x = random_normals()
    with jax.disable_jit():
        assert ulps(pg.signed_power(x, H), exact(x, H)) <= (2 if H <= 1 else 3)


@pytest.mark.parametrize("mode", ["constant", "traced"])
@pytest.mark.parametrize("H", [0, 0.1, 0.5, 0.7, 1, 1.2, 2, 3])
@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_every_half_precision_value(dtype, H, mode):
    x = np.arange(1 << 16, dtype=np.uint16).view(dtype)
    with np.errstate(invalid="ignore"):
        size = abs(x.astype("f"))
    x = x[np.isfinite(size) & ((size == 0) | (size >= 2.0**-126))]
    assert ulps(power(H, mode)(x), exact(x, H)) <= 1


@pytest.mark.parametrize("mode", ["constant", "traced"])
@pytest.mark.parametrize("H", [1.01, 1.4, 2, 3, 7.3, 100, 12345.6, 1e7, 3e9, 3e38])
def test_large_exponents_overflow_and_underflow(H, mode):
    near_one = 1 + np.arange(-999, 999, dtype="f") * np.float32(2**-23)
    x = np.concatenate([random_normals(), near_one, -near_one])
    got, want = np.asarray(power(H, mode)(x)), exact(x, H)
    over, under = abs(want) > 2.0**128.001, abs(want) < 2.0**-126.001
    assert over.any()
    assert under.any()
    np.testing.assert_array_equal(got[over], np.sign(x[over]) * np.inf)
    np.testing.assert_array_equal(got[under], 0)
    assert ulps(got, want) <= min(1 + H, 300)


@pytest.mark.parametrize("H", [0.3, 0.5, 1.7])
def test_float64_is_as_accurate_as_jnp_power(x64, H):
    x = np.exp(np.random.default_rng(0).uniform(-300, 300, 10_000))
    want = x.astype(np.longdouble) ** H
    peer = np.max(abs(np.asarray(jnp.power(x, H)) / want - 1))
    for got in pg.signed_power(x, H), traced_power(x, H):
        assert np.max(abs(np.asarray(got) / want - 1)) <= max(peer, 2.0**-52)


@quick
@given(normal_floats, exponents | st.just(0.5))
def test_odd(x, H):
    h = np.asarray(pg.signed_power(np.float32([x, -x]), H))
    assert h[0] == -h[1]


@quick
@given(normal_floats, normal_floats, exponents | st.just(0.5))
def test_monotone_to_within_the_error(a, b, H):
    with np.errstate(over="ignore"):
        neighbour = np.nextafter(np.float32(a), np.float32(np.inf))
        h = np.array(pg.signed_power(np.sort(np.float32([a, b, neighbour])), H))
        for _ in range(2 * (2 if H <= 1 else 3)):
            h[1:] = np.nextafter(h[1:], np.float32(np.inf))
            h[2:] = np.nextafter(h[2:], np.float32(np.inf))
    assert h[0] <= h[1] <= h[2]


@quick
@given(st.floats(0, 1e30) | exponents | st.just(0.5))
def test_fixed_at_plus_and_minus_one(H):
    assert pg.signed_power(np.float32([1, -1]), H).tolist() == [1, -1]
