"""The low-noise study: that it runs, and that it measures what it says."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import powergrad_optax as pg
from studies import lbfgs, runner
from studies.lownoise import __main__ as study
from studies.lownoise import optimizers, workloads
from studies.runner import Workload

RESULTS = Path(study.__file__).parent / "results"


@pytest.mark.parametrize("make", study.WORKLOADS.values())
def test_every_loss_takes_a_batch(make):
    loss, init, _, data, *_ = make()
    batch = jax.tree.map(lambda x: x[:16], data)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(data))
    assert (
        jax.eval_shape(lambda k: loss(init(k), batch, k), jax.random.key(0)).size == 1
    )


def test_the_recipe_is_h_adam():
    gradients = np.random.default_rng(0).normal(size=(5, 3)).astype(np.float32)

    def updates(tx):
        start = tx.init(gradients[0])
        return jax.lax.scan(lambda s, g: tx.update(g, s)[::-1], start, gradients)[1]

    for name, tx in [
        (optimizers.RECIPE, pg.h_adam(0.1, H=0.75)),
        (optimizers.ADAM, optax.adam(0.1)),
    ]:
        np.testing.assert_allclose(
            updates(optimizers.ADAMS[name](0.1)), updates(tx), 1e-4
        )


def test_the_true_solution_obeys_burgers_equation():
    points, h = np.array([[-0.6, 0.2], [0.05, 0.5], [0.3, 0.9]]), 1e-4
    u, right, left, later, earlier = (
        workloads.burgers_solution(points + shift, 0.05)
        for shift in [(0, 0), (h, 0), (-h, 0), (0, h), (0, -h)]
    )
    np.testing.assert_allclose(
        (later - earlier + u * (right - left)) / (2 * h),
        0.05 * (right - 2 * u + left) / h**2,
        atol=1e-4,
    )
    start = workloads.burgers_solution(points * [1, 0], 0.05)
    np.testing.assert_allclose(start, -np.sin(np.pi * points[:, :1]))


def test_lbfgs_keeps_to_its_budget():
    scales = np.float32([1, 10, 100])
    bowl = Workload(lambda p, x, key: 1 + x @ p**2, lambda key: jnp.ones(3), 40, scales)
    first, last = lbfgs.measure(bowl, [1, 40], seeds=1)
    assert (first["value"], last["value"]) == pytest.approx((112, 1))


def test_the_halves_of_the_power():
    gradient, norm = np.float32([9, -16]), np.hypot(9, 16)  # Its power is (3, -4).
    for half, expected in [
        (optimizers.only_shape, [0.6 * norm, -0.8 * norm]),
        (optimizers.only_size, 5 * gradient / norm),
    ]:
        np.testing.assert_allclose(half(0.5).update(gradient, ())[0], expected, 1e-5)


def test_the_tables_are_complete_and_give_the_report(tmp_path, monkeypatch, capsys):
    results = shutil.copytree(RESULTS, tmp_path / "results")
    monkeypatch.setattr(runner.experiments, "trial", lambda *_, **__: pytest.fail())
    folders = ["--results", str(results)]
    runner.main(study.PARTS, tmp_path, "", [*study.PARTS, *folders])
    assert f"| {optimizers.RECIPE} | **1.6** | **1.5** |" in capsys.readouterr().out
