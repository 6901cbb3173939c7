"""The rewriting on scalars and the single kernel change nothing but the speed."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from numpy.testing import assert_allclose

from powergrad_optax.experiments._runs import traces
from powergrad_optax.experiments._runs.identity import identify
from powergrad_optax.experiments._sweep import scalars
from tests.experiments.common import bowl, one_step

X = np.float32([[0.3, 0.9, 0.5], [0.7, 0.2, 0.4]])


def rearranged(x):
    return [
        x.T,
        lax.slice(x[::-1], (0, 0), (2, 3), (1, 2)),
        x[1, 2],
        x.reshape(3, 2, order="F"),
        lax.pad(x, np.float32(7), [(1, -1, 1), (-1, 0, 1)]),
        jnp.concatenate([x, x[:, :1]], 1),
        jnp.stack(list(x), 1),
        *jnp.split(x, [1], 1),
        x[:, :2][:, None] * x[:, :2][None],
        x @ x.T,
        x.T @ x[:, 0],
        jnp.tensordot(x, x.T, ((1, 0), (0, 1))),
        x.sum(0) * x.prod() - x.max(0) + x.min(),
        (x > 0.25).all(1) | (x > 0.8).any(),
        x * jnp.arange(3) + np.float32([1, 2, 3]),
        jax.grad(lambda x: bowl(x[:, 1:] - x[:, :-1]))(x),
    ]


def test_each_way_of_moving_elements():
    traced = traces.trace(rearranged, X, platform="cpu")
    flat = scalars.to_scalars({"f": traced}, identify(traced))["f"]
    assert {kind.shape for kind in flat.types} == {()}
    got = jax.jit(lambda *x: traces.call_flat(flat, [], x))(*X.ravel())
    want = np.concatenate([np.ravel(x) for x in jax.jit(rearranged)(X)])
    assert_allclose(np.array(got, float), want, rtol=1e-6)


def every_function(p):
    x, y = p
    names = "abs atan ceil cos cosh exp exp2 expm1 floor log log1p round sign sin sinh"
    names += " sqrt square tan tanh"
    terms = [getattr(jnp, name)(x) for name in names.split()]
    terms += [lax.erf(x), lax.logistic(x), lax.rsqrt(x), x**y, x**3, lax.rem(x, y)]
    terms += [jnp.atan2(x, y), jnp.clip(x, 0, y), lax.clamp(-y, x, y), jnp.isfinite(x)]
    return sum(terms, y)


@pytest.mark.parametrize("dtype", [np.float16, jnp.bfloat16, np.float32, np.float64])
def test_each_function_compiles_in_one_kernel(x64, capfd, dtype):
    starts = X[:, :2].astype(dtype)
    traced = traces.trace(jax.grad(every_function), starts[0], platform="cpu")
    assert scalars.is_plain(traced)
    want = starts - jax.jit(jax.vmap(jax.grad(every_function)))(starts) / 2
    found = one_step(every_function, starts=starts)
    assert_allclose(found, np.asarray(want, float), 16 * float(jnp.finfo(dtype).eps))
    assert capfd.readouterr().err == ""


def test_products_sorts_solves_and_ffts_need_no_kernel(capfd):
    def objective(p):
        matrix = jnp.outer(p, p) + jnp.eye(2)
        parts = jnp.linalg.solve(matrix, p), jnp.sort(p), abs(jnp.fft.fft(p))
        return bowl(np.ones((30, 2), "f") @ sum(parts))

    want = X[:, :2] - jax.jit(jax.vmap(jax.grad(objective)))(X[:, :2]) / 2
    assert_allclose(one_step(objective, starts=X[:, :2]), want, rtol=1e-5)
    assert capfd.readouterr().err == ""


def test_a_jax_without_the_kernel_is_only_slower(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)
    assert_allclose(one_step(lambda p: bowl(p - 0.123), optax.sgd), 0.123, rtol=1e-5)
