"""A subnormal number counts as zero, also on a device whose arithmetic keeps it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir
from numpy.testing import assert_allclose, assert_array_equal

import powergrad_optax as pg

SUBNORMAL = np.float32([6e-45, -1e-40, 1.1e-38])


def on_device(f, x):
    return np.asarray(jax.jit(f)(x))


def interpreted(f, x):
    """What is lowered for CUDA, in StableHLO's interpreter. It keeps subnormals."""
    exported = jax.export.export(jax.jit(f), platforms=["cuda"])(x)
    with mlir.make_ir_context(), ir.Location.unknown():
        module = ir.Module.parse(exported.mlir_module())
        [result] = stablehlo.eval_module(module, [ir.DenseElementsAttr.get(x)])
        return np.array(result)


@pytest.fixture(params=[on_device, interpreted])
def run(request):
    return request.param


def bits(x):
    """A CPU may compare a subnormal number as zero. This leaves out the sign."""
    return x.view(f"u{x.itemsize}") << 1


def test_the_interpreter_keeps_them():
    assert interpreted(jnp.sqrt, abs(SUBNORMAL)).min() > 1e-23


@pytest.mark.parametrize("H", [0, 0.1, 0.5, 0.7])
@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "complex64", "float64"])
def test_their_power_is_zero(x64, run, dtype, H):
    def power(x):
        return abs(pg.signed_power(x.astype(dtype), H)).astype(x.dtype)

    x = np.array([5e-324, -1e-310]) if dtype == "float64" else SUBNORMAL
    assert not bits(run(power, x)).any()
    smallest = np.array([np.finfo(x.dtype).tiny])
    assert_allclose(run(power, smallest), np.float64(smallest) ** H, rtol=0.01)


def test_a_result_underflows_to_zero(run):
    assert not bits(run(lambda x: pg.signed_power(x, 2), np.float32([1e-20]))).any()


def test_their_slope_is_that_of_zero(run):
    slope = jax.grad(lambda x: pg.signed_power(x, 0.1).sum())
    assert not bits(run(slope, SUBNORMAL)).any()


def test_float16_is_widened_first(run):
    def root(x):
        return pg.signed_power(x.astype("float16"), 0.5).astype("float32")

    assert run(root, np.float32([2**-24])) == 2**-12


def test_an_exponent_of_one_keeps_them(run):
    found = run(lambda x: pg.signed_power(x, 1), SUBNORMAL)
    assert_array_equal(bits(found), bits(SUBNORMAL))


def test_a_traced_one_keeps_them_if_the_device_does():
    found = interpreted(lambda x: pg.signed_power(x, jnp.ones(())), SUBNORMAL)
    assert_array_equal(bits(found), bits(SUBNORMAL))


@pytest.mark.parametrize(
    "tx",
    [
        pg.power_step(1.0, H=0.1),
        pg.h_gd(1.0, H=0.1),
        pg.scale_by_spectral_power(ns_steps=1),
        pg.h_muon(1.0, ns_steps=1),
        pg.h_soap(1.0, max_precond_dim=1),
    ],
    ids=["power_step", "h_gd", "spectral", "h_muon", "h_soap"],
)
def test_they_give_no_step(run, tx):
    def second_step(g):
        return tx.update(g, tx.update(g, tx.init(g))[1])[0]

    assert not bits(run(second_step, np.full((4, 4), 1e-39, "f"))).any()
    assert abs(run(second_step, np.full((4, 4), 1e-20, "f"))).min() > 1e-3
