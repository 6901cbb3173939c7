"""The search and the judge on simulated curves, whose truth is known."""

import math

import numpy as np
import pytest

from benchmarks.advice import CURVES, ROUNDING, START, simulate, tune, valley
from powergrad_optax.experiments._trial import judge, search


@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize(("noise", "count"), [(0, 50), (0.003, 50), (0.2, 200)])
def test_equal_optimizers_are_seldom_called_better(curve, noise, count):
    rng, arms = np.random.default_rng(0), [(1, 1), (1.7, 1)]
    trials = [simulate(rng, curve, noise, arms) for _ in range(count)]
    assert np.mean(["better" in verdicts for verdicts in trials]) <= 0.05


@pytest.mark.parametrize(("rivals", "seeds"), [(7, 5), (1, 50)])
def test_more_rivals_or_seeds_give_luck_no_more_chances(rivals, seeds):
    rng = np.random.default_rng(0)
    arms = [(1.7**i, 1) for i in range(1 + rivals)]
    trials = [simulate(rng, "valley", 0.2, arms, seeds) for _ in range(100)]
    assert np.mean(["better" in verdicts for verdicts in trials]) <= 0.05


@pytest.mark.parametrize(
    ("curve", "noise"),
    [
        ("valley", 0),
        ("valley", 0.1),
        ("flat", 0),
        ("flat", 0.1),
        ("sharp", 0),
        ("cliff", 0),
    ],
)
def test_a_twofold_gap_is_found(curve, noise):
    rng, arms = np.random.default_rng(0), [(1, 1), (1.7, 0.5), (30, 2)]
    trials = np.array([simulate(rng, curve, noise, arms) for _ in range(30)])
    assert np.mean(trials[:, 1:] == ["better", "worse"]) >= 0.95


@pytest.mark.parametrize("best", [-11.3, -3.1, 0.4, 7.7])
def test_the_search_ends_alike_from_any_guess(best):
    def value(x, seed):
        return START if x < best - 2.5 else valley(x - best) + (x > best) * (x - best)

    found = {tune(value, guess).best for guess in (None, -13, -3, 9)}
    assert len(found) == 1
    assert found.pop() / search.DECADE == pytest.approx(best, abs=0.02)


def test_a_plateau_of_dead_networks_is_not_taken_for_the_valley():
    tried = []

    def value(x, seed):
        tried.append(x)
        return (
            min(valley(x + 8), START) if x < -6.5 else 0.9 * START + 900 * np.sin(9 * x)
        )

    assert tune(value).best == -8 * search.DECADE
    assert max(tried) <= -6


def test_a_usual_search_takes_about_ten_runs():
    rng = np.random.default_rng(0)
    tuning = tune(lambda x, seed: valley(x + 2.1) * rng.lognormal(0, 0.05))
    assert len(tuning.table) <= 12


def test_one_bad_seed_does_not_end_the_search():
    for bad in 0, 1:
        tuning = tune(lambda x, seed, bad=bad: math.inf if seed == bad else valley(x))
        assert abs(tuning.best) <= search.DECADE // 8


def test_an_optimizer_that_breaks_at_tiny_rates_is_still_tuned():
    tuning = tune(lambda x, seed: math.inf if x < -9 else valley(x + 2))
    assert tuning.best == -2 * search.DECADE


def test_the_rate_is_safe_on_both_seeds():
    tuning = tune(lambda x, seed: math.inf if x > -0.7 * seed else 2.0**-x)
    assert -1 <= tuning.best / search.DECADE <= -0.7


def test_a_loser_at_the_bound_is_undecided():
    tunings = [tune(lambda x, seed, k=k: k * 1.1**-x) for k in (1, 0.1)]
    assert all(map(search.is_at_bound, tunings))
    pairs = judge.judge(np.array([[1.0, 1.0], [0.1, 0.1]]), tunings, ROUNDING)
    assert pairs[1][0].verdict == "undecided"


def compare(mine, baseline, others=0):
    tuning = tune(lambda x, seed: valley(x) * (1 + seed / 100))
    values = np.array([baseline, mine, *[baseline] * others], float)
    return judge.judge(values, [tuning] * len(values), ROUNDING)[1][0]


def test_the_interval_is_students_with_bonferronis_correction():
    gaps = np.array([-1, -2, -3, -4, -5])
    for others, t in (
        (0, 2.7764),
        (4, 4.6041),
    ):  # From a table, for 4 degrees of freedom.
        found = compare(np.exp(gaps), np.ones(5), others)
        expected = -3 + np.array([0, -t, t]) * 0.5**0.5
        np.testing.assert_allclose(np.log(found[:3]), expected, atol=1e-4)
        np.testing.assert_allclose(
            compare(gaps, np.zeros(5), others)[:3], expected, atol=1e-4
        )


def test_the_seeds_that_are_asked_for_would_decide():
    mine = np.exp([-0.1, -2, 0.2, -1.4, -0.3])
    found = compare(mine, np.ones(5))
    assert found.verdict == "undecided"
    count = 5 * math.ceil(found.seeds_needed / 5)
    assert compare(np.resize(mine, count), np.ones(count)).verdict == "better"


INF = math.inf


@pytest.mark.parametrize(
    ("mine", "baseline", "verdict"),
    [
        ([1e-9] * 19 + [INF], [1] * 20, "undecided"),
        ([1e-9] * 10 + [INF] * 10, [1] * 20, "worse"),
        ([9, 9, 9, 9, INF], [1] * 5, "worse"),
        ([INF] * 2, [1] * 2, "worse"),
        ([1] * 5, [9, 9, 9, 9, INF], "better"),
        ([1] * 5, [1, 1, 1, 1, INF], "undecided"),
        ([1] * 5, [INF] * 5, "better"),
        ([INF] * 5, [INF] * 5, "undecided"),
        ([0] * 5, [0] * 5, "undecided"),
        ([1 - 1e-7] * 5, [1] * 5, "undecided"),
    ],
)
def test_diverged_and_tied_runs(mine, baseline, verdict):
    assert compare(mine, baseline).verdict == verdict


def test_divergence_at_the_edge_of_stability_is_the_luck_of_the_grid():
    tuning = tune(lambda x, seed: CURVES["cliff"](x, None) * (1 + seed / 100))
    values = np.array([[1.0] * 20, [1.0, INF] * 10])
    pairs = judge.judge(values, [tuning] * 2, ROUNDING)
    assert (pairs[1][0].verdict, pairs[1][0].effect) == ("undecided", INF)
