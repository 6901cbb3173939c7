"""What only a GPU would run, on any device: stacked leaves, and Cholesky's QR."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import powergrad_optax as pg
from powergrad_optax._soap import algebra, bases
from tests.core import reference, test_sharded_soap, test_soap, test_soap_matrices
from tests.core.test_soap import DEFAULT, follow, normal


@pytest.fixture(scope="module")
def cuda_branches():
    """Its tests have factors of one size. Two batches for LAPACK could deadlock."""

    def choose(*args, cuda=None, **others):
        return cuda(*args) if cuda else by_platform(*args, **others)

    by_platform = lax.platform_dependent
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lax, "platform_dependent", choose)
        yield
    jax.clear_caches()


def lowered(tx, grads):
    traced = jax.jit(tx.update).trace(grads, tx.init(grads))
    return traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("tx", [pg.h_muon(0.1), DEFAULT], ids=["h_muon", "h_soap"])
def test_leaves_of_one_shape_share_their_products(tx):
    text = lowered(tx, [jnp.ones((4, 6))] * 3)
    assert re.search(r"dot_general.*-> tensor<3x4x6xf32>", text)
    assert "geqrf" not in text


@pytest.mark.cpu
def test_leaves_on_a_mesh_stay_apart():
    mesh = jax.sharding.Mesh(jax.devices()[:2], "x")
    grads = [jax.device_put(jnp.ones((4, 6)), NamedSharding(mesh, P("x")))] * 3
    for tx in pg.h_muon(0.1), DEFAULT:
        assert "3x4x6" not in lowered(tx, grads)


@pytest.mark.parametrize("tx", [pg.h_muon(0.1), DEFAULT], ids=["h_muon", "h_soap"])
def test_leaves_with_other_specs_on_a_mesh_of_one_device(tx):
    def second_step(grads):
        return tx.update(grads, tx.update(grads, tx.init(grads))[1])[0]

    grads = list(np.float32(normal(3, 4, 4)))
    want = jax.jit(second_step)(grads)
    with jax.set_mesh(jax.make_mesh((1,), ("x",), axis_types=(AxisType.Explicit,))):
        grads = list(map(jax.device_put, grads, [P("x"), P(None, "x"), P("x")]))
        got = jax.jit(second_step)(grads)
    assert_allclose(jax.device_get(got), want, atol=1e-2)


def factors(n):
    v, w, Q = normal(n, 1), normal(n, 3), np.linalg.qr(normal(n, n, seed=1))[0]
    pairs = np.repeat(normal(n // 2, n), 2, axis=0)
    graded = Q * np.geomspace(1, 1e-12, n) @ Q.T
    return [
        np.zeros((n, n)),
        np.ones((n, n)),
        v @ v.T,
        w @ w.T,
        pairs @ pairs.T,
        graded,
    ]


@pytest.mark.parametrize("n", [2, 8, 200])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
def test_a_renewal_is_gram_schmidt_on_hard_factors(x64, cuda_branches, dtype, n):
    phases = np.exp(1j * np.arange(n)) if dtype == np.complex64 else np.ones(n)
    F = np.array([phases[:, None] * x * phases.conj() for x in factors(n)] * 2, dtype)
    turned = np.linalg.qr(normal(n, n, seed=2))[0]
    old = np.repeat([np.eye(n), turned], len(F) // 2, axis=0).astype(dtype)
    new = np.asarray(jax.vmap(bases.iterate)(F, old))
    bound = 100 * np.finfo(dtype).eps
    for F_i, old_i, Q in zip(F, old, new, strict=True):
        assert_allclose(Q @ Q.conj().T, np.eye(n), atol=bound)
        # In some order, each old row times the factor lies among the new rows up to
        # its own. So at most n - k of them reach the new row k or beyond.
        reaches = abs(old_i @ F_i.T @ Q.conj().T) > bound * abs(np.trace(F_i))
        beyond = np.logical_or.accumulate(reaches[:, ::-1], 1).sum(0)
        assert (beyond <= np.arange(1, n + 1)).all()


def test_rows_that_stay_parallel_are_a_failure():
    assert not np.isfinite(algebra._cholesky_qr(jnp.array([[1.0, 0], [1, 0]]))).any()


@pytest.mark.parametrize("kind", [float, complex])
def test_h_soap_follows_its_rule(x64, cuda_branches, kind):
    phase = 1j if kind is complex else 0
    grads = [
        normal(35, 6, 6, seed=i) + phase * normal(35, 6, 6, seed=9) for i in (1, 2)
    ]
    grads.append(1e-20 * grads[0][::-1])
    for got, g in zip(follow(DEFAULT, grads)[0], grads, strict=True):
        assert_allclose(got, reference.soap(g, -0.5), atol=1e-9)


def test_a_nan_stays_in_its_leaf(cuda_branches):
    grads = np.float32(normal(2, 14, 6, 6))
    grads[0, 3, 0, 0] = np.nan
    spoilt, sound = follow(DEFAULT, list(grads))[0]
    assert np.isnan(spoilt[3:]).all()
    assert_allclose(sound, reference.soap(grads[1], -0.5), atol=1e-3)


def test_checkify_goes_through_a_batch_of_renewals(cuda_branches):
    grads = np.float32(normal(2, 14, 6, 6))
    batch = jax.vmap(lambda g: test_soap.scan(DEFAULT, g)[0])
    error, got = jax.jit(checkify.checkify(batch, checkify.float_checks))(grads)
    assert error.get() is None
    assert_allclose(got, [reference.soap(g, -0.5) for g in grads], atol=1e-3)


@pytest.mark.cpu
def test_a_split_stack_communicates_nothing(cuda_branches):
    """Each device holds one member, so that LAPACK gets no batch."""
    mesh = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Explicit,))
    grads, tx = np.float32(normal(14, 2, 6, 6)), test_soap_matrices.STACK
    with jax.set_mesh(mesh):
        split = jax.device_put(grads, P(None, "x"))
        compiled = follow.lower(tx, split).compile()
        got = np.asarray(compiled(split)[0])
    assert "potrf" in compiled.as_text() and not test_sharded_soap.traffic(compiled)
    assert_allclose(got[:, 1], reference.soap(grads[:, 1], -0.5), atol=1e-3)


def test_derivatives_through_the_bases(x64, cuda_branches):
    test_soap.test_derivatives_through_the_bases_are_right(x64, (3, 3), 1j)


def test_h_muon_gives_each_matrix_its_own_step(cuda_branches):
    """There are more of one shape than fit in a stack."""
    shapes = [(4, 6)] * 18 + [(6, 4), (6,), (6, 4)]
    grads = [np.float32(10.0**i * normal(*x, seed=i)) for i, x in enumerate(shapes)]
    tx = pg.h_muon(1.0, lambda count: count - 0.5)
    state = tx.init(grads)
    together, apart = jax.jit(tx.update)(grads, state), tx.update(grads, state)
    chex.assert_trees_all_close(together[0], apart[0], atol=1e-4)
