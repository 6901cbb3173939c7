import math
import time

import jax
import jax.numpy as jnp
import optax
import pytest

from studies import runner


def test_a_trial_is_tabled_and_not_run_again(tmp_path):
    study = runner.Study(tmp_path / "results", tmp_path / "runs", tmp_path)
    bowl = runner.Workload(
        lambda p, batch, key: 1e-6 + jnp.sum(jnp.array([1, 1e-4]) * p**2),
        lambda key: jax.random.uniform(key, (2,), minval=1, maxval=2),
        200,
        data=None,
        metrics=lambda p: {"far": jnp.abs(p[1])},
    )
    optimizers = {"sgd": optax.sgd, "adam, plain": optax.adam}
    sgd, adam = rows = study.trial("bowls", "narrow", bowl, optimizers=optimizers)
    assert (sgd["worse_than"], adam["better_than"]) == (["adam, plain"], ["sgd"])
    assert adam["value"] == pytest.approx(math.prod(adam["values"]) ** 0.2, rel=1e-3)
    # The effect rests on the rounds as well as on these values.
    for ratio in adam["effect"], adam["value"] / sgd["value"]:
        assert 0.003 < ratio < 0.008
        assert 0.001 < adam["effect_low"] < ratio < adam["effect_high"] < 0.008
    assert adam["far"] < 0.1 < sgd["far"]
    assert study.trial("bowls", "narrow", bowl._replace(loss="not needed")) == rows


def test_writing_replaces_only_that_trial(tmp_path):
    study = runner.Study(tmp_path, tmp_path, tmp_path)
    study.write("table", "16", [{"x": 1}])
    study.write("table", "32", [{"y": math.inf}])
    study.write("table", "16", [{"x": 0.25}])
    assert study.read("table") == [
        {"trial": "32", "x": "", "y": math.inf},
        {"trial": "16", "x": 0.25, "y": ""},
    ]


def test_the_time_limit_stops_a_part(tmp_path, capsys):
    parts = {"slow": lambda _: time.sleep(30), "next": lambda _: pytest.fail("It ran.")}
    runner.main(parts, tmp_path, "", ["slow", "next", "--minutes", "0.001"])
    assert "the same command resumes" in capsys.readouterr().out
