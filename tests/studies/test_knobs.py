"""The study of H among Adam's knobs."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import powergrad_optax as pg
from studies import runner, search, tables
from studies.knobs import __main__ as study
from studies.knobs import arms
from studies.runner import Workload


def test_a_run_is_the_plain_loop_with_those_knobs():
    def loss(p, scales, key):
        return scales @ p**4

    scales = np.float32([1, 30])
    train = search.trainer(
        Workload(loss, lambda key: jnp.ones(2), 20, scales), arms.build
    )
    rates = jnp.append(0, jnp.linspace(0.05, 0, 20))
    tx = optax.chain(
        optax.clip_by_global_norm(40),
        pg.power_gradient(0.6),
        optax.nadam(lambda count: rates[count], 0.7, 0.8),
    )
    p = jnp.ones(2)
    state, update = tx.init(p), jax.jit(tx.update)
    for _ in range(20):
        updates, state = update(4 * scales * p**3, state)
        p += updates
    knobs = {"rate": 0.05, "b1": 0.7, "b2": 0.8, "nesterov": True, "H": 0.6}
    knobs |= {"scaling": "clip", "clip": 40.0}
    np.testing.assert_allclose(train(knobs, 0), loss(p, scales, None), rtol=1e-4)
    assert train(knobs | {"rate": 1e30}, 0) == np.inf


def test_a_search_finds_a_planted_gain_and_confirms_it_on_fresh_seeds():
    seeds = []

    def train(knobs, seed):
        seeds.append(seed)
        return np.exp(np.log10(knobs["rate"] / 0.03) ** 2 + 4 * (knobs["H"] - 0.5) ** 2)

    def run(arm):
        return search.search(train, partial(arms.suggest, arm), arm.budgets, repeat=1)

    fixed = run(arms.ARMS["all but H"])
    seeds.clear()
    free = run(arms.ARMS["all"])
    assert [row["budget"] for row in free] == [12, 25, 50, 100]
    assert {row["H"] for row in fixed} == {1}
    assert fixed[-1]["value"] / free[-1]["value"] == pytest.approx(np.e, rel=0.1)
    assert len(set(seeds)) == 100 + search.FRESH_SEEDS


def test_gains_are_paired_by_repeat():
    rows = [
        {"arm": arm, "budget": 100, "repeat": repeat, "value": value}
        for arm, repeat, value in [
            ("all", 1, 10),
            ("all", 0, 1),
            ("all but H", 0, 2),
            ("all but H", 1, 20.2),
        ]
    ]
    logs = np.log(search.found(rows, "all but H") / search.found(rows, "all"))
    assert tables.interval(logs) == "**2.01** (1.89–2.14)"


def test_the_tables_are_complete_and_give_the_report(monkeypatch, capsys):
    monkeypatch.delattr(search, "search")  # Nothing is left to tune.
    runner.main(study.PARTS, Path(study.__file__).parent, "", [*study.PARTS])
    assert "| their mean | **1.34** (1.27–1.42) |" in capsys.readouterr().out
