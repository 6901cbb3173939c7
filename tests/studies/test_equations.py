"""The study of `h_soap`: its references, its losses and its parts."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optuna
import pytest
from numpy.testing import assert_allclose

from studies.equations import __main__ as study
from studies.equations import accuracy, network, optimizers, solutions, workloads


def test_the_spectral_solver_agrees_with_cole_and_hopf():
    assert_allclose(solutions.burgers(), solutions.cole_hopf(), atol=1e-8)


def test_kdv_keeps_its_energy_and_allen_cahn_settles_at_its_wells():
    u = solutions.kdv().reshape(solutions.TIMES, -1)
    assert_allclose((u**2).mean(1), 0.5, rtol=1e-8)
    assert u[-1].max() > 2  # The solitons have formed.
    last = solutions.allen_cahn().reshape(solutions.TIMES, -1)[-1]
    assert_allclose([last.min(), last.max()], [-1, 1], atol=0.02)


def test_the_cavity_obeys_the_equations_in_velocities_alone():
    """By finite differences, which share nothing with the solver."""
    u, v = solutions.cavity().reshape(2, 101, 101)
    x = np.linspace(-1, 1, 101)
    assert_allclose(u[-1], (1 - x**2) ** 2, atol=1e-9)

    def d(f, axis):
        return np.gradient(f, x, axis=axis)

    w, inner = d(v, 1) - d(u, 0), np.s_[10:-10, 10:-10]
    carried = (u * d(w, 1) + v * d(w, 0))[inner]
    friction = solutions.CAVITY_VISCOSITY * (d(d(w, 0), 0) + d(d(w, 1), 1))[inner]
    assert np.linalg.norm(carried - friction) < 0.05 * np.linalg.norm(carried)


def test_derivatives_up_to_the_third():
    x = jnp.array([[0.3, 0.5], [2.0, 3.0]])
    found = network.derivatives(lambda x: jnp.exp(x[0] * x[1]), x, 0, 3)
    assert_allclose(found, [x[1] ** n * jnp.exp(x[0] * x[1]) for n in range(4)], 1e-5)


def test_the_true_wave_has_no_loss(monkeypatch):
    def apply(params, points):
        x, t = np.pi * points
        u = jnp.sin(x) * jnp.cos(2 * t) + jnp.sin(4 * x) * jnp.cos(8 * t) / 2
        return params * u[None] / (4 * points[0] * (1 - points[0]))

    work = workloads.wave()
    monkeypatch.setattr(network, "apply", apply)
    rows = jnp.clip(work.data[:256], 0.05, 0.95)
    assert work.loss(1.0, rows, None) < 1e-9 < work.loss(1.01, rows, None)


@pytest.mark.parametrize("name", workloads.EQUATIONS)
def test_each_loss_leads_to_its_reference(name):
    work = workloads.EQUATIONS[name]()
    train = study.search.trainer(work, optimizers.by_name(None)[optimizers.DEFAULT])
    assert work.evaluate(work.init(jax.random.key(0))) > 0.5
    assert train({"rate": 0.015}, 0) < 0.1


def test_the_parts_build_on_the_tuned_rates(tmp_path, monkeypatch):
    tiny = workloads.burgers(4)._replace(steps=20)
    monkeypatch.setattr(workloads, "load", lambda name, _: tiny)
    adams = dict.fromkeys(optimizers.by_name(None), optax.adam)
    monkeypatch.setattr(study, "by_name", lambda _: adams)
    options = ["--only", "burgers", "--results", str(tmp_path)]
    options += ["--checkpoints", str(tmp_path / "runs")]
    with pytest.raises(SystemExit, match="Run the part `rates` first"):
        study.main(["mistuned", *options])
    study.main(
        ["rates", "switch", "mistuned", "floors", "time", "lbfgs", "longer", *options]
    )
    saved = study.Study(tmp_path, tmp_path, tmp_path)
    rows = {row["trial"]: row for row in saved.read("burgers")}
    rate = rows["usual, SOAP"]["learning_rate"]
    assert rows["3 times the rate, SOAP"]["learning_rate"] == pytest.approx(
        3 * rate, 1e-3
    )
    assert rows["SOAP's rate, H=-0.5"]["learning_rate"] == rate
    assert rows["10 times the steps, SOAP"]["steps"] == 200
    assert [row["steps"] for row in saved.read("lbfgs")] == [2, 20]


def test_the_long_run_s_rate_follows_the_clock(monkeypatch):
    """A slope of 1 makes the distance that is covered the sum of the rates."""
    ticks = iter(range(101))
    monkeypatch.setattr(accuracy, "perf_counter", lambda: next(ticks))
    work = study.Workload(
        lambda x, *_: -x, lambda _: jnp.zeros(()), 0, np.zeros(4), 2, lambda x: x
    )
    row = accuracy.run(work, optax.sgd, 0.1, 100)
    assert row["steps"] == 99 * 50
    assert row["value"] == pytest.approx(100 * 50 * 0.1 / 2, 1e-3)


@pytest.mark.parametrize("arm", optimizers.searched(None))
def test_each_search_s_knobs_reach_its_optimizer(arm):
    knobs = optimizers.suggest(arm, optuna.create_study().ask())
    tx = optimizers.build(
        optimizers.searched(None)[arm],
        optax.constant_schedule(knobs.pop("rate")),
        **knobs,
    )
    params = {"kernel": jnp.eye(4) + 1}
    state = tx.init(params)
    for _ in range(2):
        updates, state = tx.update(params, state, params)
    assert jnp.vdot(updates["kernel"], params["kernel"]) < 0
