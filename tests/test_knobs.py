"""The study of H among Adam's knobs."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import powergrad_optax as pg
from studies import runner
from studies.knobs import __main__ as study
from studies.knobs import report, search
from studies.knobs.search import ARMS, Knobs
from studies.lownoise.models import Workload


def test_a_run_is_the_plain_loop_with_those_knobs():
    def loss(p, scales, key):
        return scales @ p**4

    scales = np.float32([1, 30])
    train = search.trainer(Workload(loss, lambda key: jnp.ones(2), scales), steps=20)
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
    knobs = Knobs(0.05, 0.7, 0.8, True, "clip", 40.0, 0.6)
    np.testing.assert_allclose(train(knobs, 0), loss(p, scales, None), rtol=1e-4)
    assert train(knobs._replace(rate=1e30), 0) == np.inf


def test_a_search_finds_a_planted_gain_and_confirms_it_on_fresh_seeds():
    seeds = []

    def train(knobs, seed):
        seeds.append(seed)
        return np.exp(np.log10(knobs.rate / 0.03) ** 2 + 4 * (knobs.H - 0.5) ** 2)

    fixed = search.search(train, ARMS["all but H"], repeat=1)
    seeds.clear()
    free = search.search(train, ARMS["all"], repeat=1)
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
    logs = report.log_gains(rows, "all", "all but H")
    assert report.describe(logs) == "**2.01** (1.89 to 2.14)"


def test_the_tables_are_complete_and_give_the_picture(tmp_path, monkeypatch):
    monkeypatch.delattr(search, "search")  # Nothing is left to tune.
    words = [*study.PARTS, "--images", str(tmp_path)]
    runner.main(study.PARTS, Path(study.__file__).parent, "", words)
    assert (tmp_path / "knobs.png").exists()
