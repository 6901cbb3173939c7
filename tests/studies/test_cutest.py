"""The CUTEst study, on toy problems that need no `sif2jax`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import powergrad_optax as pg
from studies import runner
from studies.cutest import methods, report, solve
from studies.cutest.__main__ import run


def bowl(x):
    return jnp.sum(jnp.arange(1, 6) * (x - 1) ** 2) - 3


@pytest.mark.usefixtures("x64")
def test_each_method_is_the_optimizer_that_it_names():
    grads = np.random.default_rng(0).normal(size=(4, 3)) * [[300], [3], [1e-3], [0.1]]
    rate = methods.schedule(jnp.float64(0.1), 10)

    def moves(tx):
        def step(state, g):
            return tx.update(g, state)[::-1]

        return jax.lax.scan(step, tx.init(grads[0]), grads)[1]

    want = {
        "nesterov 0.9": optax.sgd(rate, 0.9, nesterov=True),
        "nesterov 0.99, H=0.25": optax.chain(
            pg.power_gradient(0.25), optax.sgd(rate, 0.99, nesterov=True)
        ),
        "amsgrad 0.999, H=0.75": optax.chain(
            pg.power_gradient(0.75), optax.amsgrad(rate)
        ),
        "adam 0.99, H=0.5": pg.h_adam(rate),
        "adam 0.9, clip=1": optax.chain(
            optax.clip_by_global_norm(1), optax.adam(rate, b2=0.9)
        ),
    }
    factory = methods.any_method(np.ones(len(methods.METHODS)), 10)
    got = jax.jit(lambda i: moves(factory(i, 0.1)))
    for name, tx in want.items():
        index = methods.METHODS.index.get_loc(name)
        np.testing.assert_allclose(got(index), moves(tx), rtol=1e-12)


def test_lbfgs_backs_away_from_an_overflow():
    def steep(x):
        return (np.inf, x) if abs(x[0]) > 0.2 else (x[0] ** 2, 2 * x)

    values = solve.run_lbfgs(steep, np.array([0.1]), 30)
    assert len(values) == 31
    assert values[0] == pytest.approx(0.01)
    assert values[-1] < 1e-20


def test_profiles_and_duels():
    steps = pd.DataFrame({"a": [10, 40, np.inf, 5], "b": [30, 10, np.inf, np.inf]})
    shares = report.profile(steps, np.array([1, 3, 1000]))
    assert shares.to_dict("list") == {"a": [0.5, 0.5, 0.75], "b": [0.25, 0.5, 0.5]}
    assert report.duel(steps < np.inf, "a", "b") == "1–0 (p = 1)"


def test_the_study_runs_and_reports(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(solve, "solve", functools.partial(solve.solve, steps=100))
    study = runner.Study(tmp_path, tmp_path, tmp_path, threads=1)
    with pytest.raises(SystemExit, match="Begin with `run`"):
        report.write(study)
    names = {report.half(name): name for name in "ABCDEF"}.values()
    problems = [solve.Problem(name, bowl, np.zeros(5)) for name in names]
    run(study, [*problems, solve.Problem("SOLVED", bowl, np.ones(5))])
    assert [row["lowest"] for row in study.read("problems")] == [-3, -3, ""]
    report.write(study)
    printed = capsys.readouterr().out
    assert "Left out SOLVED: its gradient at the start is zero" in printed
    assert "| l-bfgs | 1 / 1" in printed
    assert (tmp_path / "cutest.png").exists()
