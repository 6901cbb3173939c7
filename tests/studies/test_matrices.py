"""The study of matrices: that its rivals and its truths are what it says."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import powergrad_optax as pg
from studies import links, runner
from studies.equations import workloads as equations
from studies.lownoise.workloads import burgers_solution
from studies.matrices import __main__ as study
from studies.matrices import optimizers, report, workloads
from studies.matrices.soap import soap
from studies.networks import workloads as networks
from studies.networks.data import CONTEXT, Splits
from tests.core.models import by_name


def plain_soap(gradients, period, b1=0.95, b2=0.95):
    """Algorithms 3 and 4 of Vyas et al., in float64. The first step is left out."""
    first, *gradients = np.float64(gradients)
    L, R = (1 - b2) * first @ first.T, (1 - b2) * first.T @ first
    QL, QR = (np.linalg.eigh(x)[1][:, ::-1] for x in (L, R))
    M = V = np.zeros_like(first)
    for t, G in enumerate(gradients, 1):
        M, V = b1 * M + (1 - b1) * G, b2 * V + (1 - b2) * (QL.T @ G @ QR) ** 2
        N = QL.T @ M @ QR / (1 - b1**t) / (np.sqrt(V / (1 - b2**t)) + 1e-8)
        yield -QL @ N @ QR.T
        L, R = b2 * L + (1 - b2) * G @ G.T, b2 * R + (1 - b2) * G.T @ G
        if t % period == 0:
            i, j = (np.argsort(-np.diag(Q.T @ S @ Q)) for Q, S in [(QL, L), (QR, R)])
            QL, QR = np.linalg.qr(L @ QL[:, i])[0], np.linalg.qr(R @ QR[:, j])[0]
            V = V[i][:, j]


def updates(tx, gradients):
    start = jax.tree.map(lambda x: jnp.zeros_like(x[0]), gradients)
    return jax.lax.scan(
        lambda state, g: tx.update(g, state, start)[::-1], tx.init(start), gradients
    )[1]


def test_soap_is_the_published_rule():
    gradients = np.random.default_rng(0).normal(size=(12, 5, 5)).astype("f")
    found = updates(soap(1.0, period=3), gradients)
    assert not found[0].any()
    assert_allclose(found[1:], list(plain_soap(gradients, 3)), atol=2e-3)


def test_soap_is_adam_on_a_vector():
    gradients = np.random.default_rng(0).normal(size=(6, 4)).astype("f")
    adam = updates(optax.adam(1.0, 0.95, 0.95), gradients[1:])
    assert_allclose(updates(soap(1.0), gradients)[1:], adam, rtol=1e-4)


def test_muon_gets_the_leaves_and_the_step_of_h_muon():
    draw = functools.partial(np.random.default_rng(0).standard_normal, dtype="f")
    gradients = {"kernel": draw((1, 24, 48)), "embedding": draw((1, 24, 48))}
    rate = optax.constant_schedule(1.0)
    theirs = updates(links.muon(rate, pg.matrix_axes), gradients)
    ours = updates(optimizers.by_name(1, None)[optimizers.CONTROL](rate), gradients)
    for name in gradients:
        assert optax.cosine_similarity(theirs[name].ravel(), ours[name].ravel()) > 0.97
    assert 0.8 < theirs["kernel"].std() / ours["kernel"].std() < 1.2


def test_the_shock_of_burgers_has_the_published_slope():
    """Basdevant et al. (1986) give the steepest slope as 152.00516."""
    points = np.array([[-1e-6, 1.6037 / np.pi], [1e-6, 1.6037 / np.pi]])
    left, right = burgers_solution(points, 0.01 / np.pi)
    assert_allclose((left - right) / 2e-6, 152.00516, rtol=1e-4)


def test_the_true_solution_of_helmholtz_has_no_loss_and_no_error(monkeypatch):
    def network(scale, x):
        truth = jnp.sin(np.pi * x[:, :1]) * jnp.sin(3 * np.pi * x[:, 1:])
        return scale * truth / jnp.prod(1 - x**2, axis=1, keepdims=True)

    workload = workloads.helmholtz()
    monkeypatch.setattr(workloads, "mlp", network)
    inside = workload.data[abs(workload.data).max(axis=1) < 0.9]
    loss = jax.jit(workload.loss)
    assert loss(1.0, inside, None) < 1e-9 < 1e-3 < loss(1.1, inside, None)
    assert_allclose([workload.evaluate(x) for x in (1, 1.1)], [0, 0.1], atol=1e-5)


def test_the_field_s_held_out_pixels_are_unseen(monkeypatch):
    monkeypatch.setattr(workloads, "field_error", lambda params, batch, key: batch[0])
    workload = workloads.load("field", argparse.Namespace())
    pixels = np.vstack([workload.evaluate(None), workload.data[0]])
    assert len(np.unique(pixels, axis=0)) == len(pixels) == 128**2


def test_ratios_are_paired_and_divergence_shows():
    values = {"a": np.array([1, 100.0]), "b": np.array([2, 202.0])}
    values["c"] = np.array([1, np.inf])
    assert report.ratios(values, "a") == {
        "a": "10",
        "b": "**2.01** (1.89–2.14)",
        "c": "diverged",
    }


def test_saved_trials_are_not_run_again(tmp_path, monkeypatch):
    monkeypatch.setattr(runner.experiments, "trial", lambda *_, **__: pytest.fail())
    only = ["--only=helmholtz", "--only=field", f"--images={tmp_path}"]
    study.main(["defaults", "rates", "report", *only])
    assert (tmp_path / "gain-of-a-matrix.png").exists()


def test_each_workload_keeps_the_reading_by_names_that_its_results_rest_on():
    works = [workloads.load(name, None) for name in workloads.FITS]
    works += [*workloads.rare_classes().values(), equations.regression()]
    works += [make() for make in equations.EQUATIONS.values()]
    for name, x, y in [("cnn", (28, 28), ()), ("transformer", (CONTEXT,), (CONTEXT,))]:
        examples = np.zeros((2, *x), np.uint8), np.full((2, *y), 9)
        works.append(
            networks.to_workload(networks.NETWORKS[name], Splits(*[examples] * 3))
        )
    for work in works:
        params = work.init(jax.random.key(0))
        assert by_name(work.matrices(params)) == by_name(pg.matrix_axes(params)) != {}
    lora = {
        "adapters": [{"query": (np.ones((384, 8)), np.ones((8, 384)))}],
        "head": np.ones((384, 9)),
    }
    assert workloads.MINILM_MATRICES(lora) == pg.matrix_axes(lora)
