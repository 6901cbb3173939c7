"""The search and the judge on recorded and made-up curves, whose truth is known."""

import ast
import math
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from benchmarks import advice
from benchmarks.advice import CURVES, is_decided, made_up, valley
from powergrad_optax.experiments import _judge
from powergrad_optax.experiments._judge import search, verdicts
from powergrad_optax.experiments._judge.search import FINAL, ROUND, SEARCH, of_stage

INF = math.inf


def tune(value, guess=0, seeds=5, max_runs=None):
    """The costs of a whole search, where `value(decades, run)` stands for a run."""
    costs = {}
    while runs := search.next_runs(costs, 10.0**guess, seeds, max_runs):
        costs |= {run: value(math.log10(run.rate), run) for run in runs}
    return costs


def judge(costs, margin):
    return verdicts.judge(list(map(verdicts.assess_tuning, costs)), margin)


def chosen(costs):
    return math.log10(list(costs)[-1].rate)


def test_the_judge_needs_only_numpy_and_scipy():
    allowed = {*sys.stdlib_module_names, "numpy", "scipy"} - {"threading"}
    for path in Path(_judge.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                name = getattr(node, "module", node.names[0].name)
                assert name.split(".")[0] in allowed or name.startswith(_judge.__name__)


@pytest.mark.long
@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize(("noise", "count"), [(0, 40), (0.003, 80), (0.2, 80)])
def test_equal_optimizers_are_seldom_told_apart(curve, noise, count):
    rng = np.random.default_rng(0)
    trials = [made_up(rng, [curve] * 2, noise) for _ in range(count)]
    assert np.mean(["better" in found for found in trials]) <= 0.05
    # The docs admit that noisy ripples exceed 5% if both directions count.
    limit = 0.1 if (curve, noise) == ("ripples", 0.2) else 0.05
    assert np.mean([is_decided(found) for found in trials]) <= limit


@pytest.mark.long
@pytest.mark.parametrize("curve", ["valley", "cliff"])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_the_offsets_of_the_rounds_give_a_flat_floor_no_verdict(curve, noise):
    rng = np.random.default_rng(0)
    trials = [made_up(rng, [curve, "flat"], noise) for _ in range(40)]
    assert np.mean([is_decided(found) for found in trials]) <= 0.05


def test_a_sharp_tip_does_not_lose_to_a_flat_floor_of_the_same_depth():
    rng = np.random.default_rng(0)
    assert sum(is_decided(made_up(rng, ["sharp", "flat"], 0)) for _ in range(100)) <= 5


def test_with_noise_it_loses_as_often_as_the_docs_say():
    page = (Path(__file__).parents[2] / "docs/trial-method.md").read_text("utf-8")
    share = int(re.search(r"against a flat floor \| 0% \| \D*(\d+)%", page)[1]) / 100
    rng = np.random.default_rng(0)
    false = sum(is_decided(made_up(rng, ["sharp", "flat"], 0.2)) for _ in range(200))
    low, high = stats.binom.interval(0.99, 200, share)
    assert low <= false <= high


@pytest.mark.parametrize("options", [{}, {"max_runs": 10}])
def test_noise_on_a_plateau_is_no_valley(options):
    rng = np.random.default_rng(0)
    assert sum(is_decided(advice.on_plateau(rng, **options)) for _ in range(60)) <= 3


def test_the_search_goes_on_until_the_valley_is_deeper_than_the_noise():
    def value(x, run):
        return abs(x) + (0 if run.stage == SEARCH else (-1) ** run.seed * 0.3)

    costs = tune(value)
    searched = list(search.find_valley(costs).costs)
    assert (searched[0], searched[-1]) == (0.01, 100)
    assert verdicts.assess_tuning(costs).possible_gain < INF


@pytest.mark.long
@pytest.mark.parametrize(("rivals", "seeds"), [(7, 5), (1, 50)])
def test_more_rivals_or_seeds_give_no_more_false_verdicts(rivals, seeds):
    rng, curves = np.random.default_rng(0), ["valley"] * (1 + rivals)
    trials = [made_up(rng, curves, 0.2, seeds=seeds) for _ in range(40)]
    assert np.mean([is_decided(found) for found in trials]) <= 0.05


@pytest.mark.long
def test_calibration_on_real_models():
    rng, false, found, runs = np.random.default_rng(0), [], [], []
    for recording in map(advice.load, advice.RECORDINGS):
        equal = [advice.copies(rng, recording, seeds=n) for n in [5, 15] * 15]
        false += [is_decided(result["verdict"].values) for result in equal]
        runs += [result["run_rate"].count("run") for result in equal[::2]]
        found += [x for _ in range(8) for x in advice.as_recorded(rng, recording)]
    assert np.mean(false) <= 0.05
    assert np.mean(found) >= 0.6
    assert np.mean(runs) <= 20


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
    rng = np.random.default_rng(0)
    for gain, verdict in (2, "better"), (0.5, "worse"):
        trials = [made_up(rng, [curve] * 2, noise, gain)[1] for _ in range(20)]
        assert trials.count(verdict) >= 19


@pytest.mark.parametrize("constant", [0, -20, 20, 1e6])
def test_a_constant_never_reverses_a_verdict(constant):
    """The noise grows with the loss, so on a linear scale it may hide the gap."""
    rng = np.random.default_rng(0)

    def arm(factor):
        def value(x, seed):
            noise = luck_of_seed[seed] * rng.lognormal(0, 0.3)
            return constant + factor * CURVES["cliff"](x, 0) * noise

        return value

    for _ in range(10):
        luck_of_seed = rng.lognormal(0, 1, 30)
        result = advice.run_trial([arm(1), arm(0.01)], rng.uniform(-2, 0))
        found = tuple(result["pair_verdict"].values[[1, 0], [0, 1]])
        assert found == ("better", "worse") or (
            constant and set(found) == {"undecided"}
        )
        assert result["effect"][1] < (result.attrs["scale"] == "ratio")


@pytest.mark.parametrize("best", [-11.3, -3.1, 0.4, 7.7])
@pytest.mark.parametrize("guess", [-13, -3, 9])
def test_the_search_ends_alike_from_any_guess(best, guess):
    costs = tune(lambda x, run: 1 + (x - best) ** 2, guess)
    assert chosen(costs) == pytest.approx(best, abs=0.04)


@pytest.mark.parametrize("guess", [-7, 3])
def test_level_ground_on_either_side_is_crossed(guess):
    assert chosen(tune(lambda x, run: valley(x + 2), guess)) == pytest.approx(-2, 0.03)


def test_an_unlucky_first_run_does_not_turn_the_search_away_from_the_valley():
    """An accuracy moves by single rows long before it rises."""

    def cost(x, run):
        return -0.8 + x**2 / 4 if abs(x) < 1.5 else -0.225 if x > -3.5 else -0.23

    assert abs(chosen(tune(cost, -3))) < 0.2


def test_a_search_that_was_stopped_on_level_ground_cannot_lose():
    stopped = tune(lambda x, run: valley(x), -9, max_runs=10)
    tuned = tune(lambda x, run: valley(x), 0, max_runs=10)
    assert judge([stopped, tuned], 0)[1][0].verdict == "undecided"


def test_a_floor_of_exact_zeros_is_not_left():
    costs = tune(lambda x, run: 0.0 if -0.4 < x < 0.1 else 10 ** min(30 * x**2, 99))
    assert list(costs.values())[-1] == 0


def test_a_usual_search_has_six_runs_and_eight_rounds():
    rng = np.random.default_rng(0)
    costs = tune(lambda x, run: valley(x + 2.1) * rng.lognormal(0, 0.05), -2)
    counts = [len(of_stage(costs, stage)) for stage in (SEARCH, ROUND, FINAL)]
    assert counts[0] <= 6 and counts[1:] == [8, 5]
    assert len({run.seed for run in of_stage(costs, ROUND)} | {0}) == 9


@pytest.mark.parametrize("max_runs", [10, 13, 17])
def test_max_runs_holds_and_leaves_room_for_the_seeds(max_runs):
    costs = tune(lambda x, run: valley(x + 2.1), -2, max_runs=max_runs)
    assert (len(costs), len(of_stage(costs, FINAL))) == (max_runs, 5)


@pytest.mark.parametrize("bad", [0, 1])
def test_one_bad_seed_does_not_end_the_search(bad):
    costs = tune(lambda x, run: INF if run.seed == bad else valley(x))
    assert abs(chosen(costs)) <= 0.25


@pytest.mark.parametrize("best", [-9.2, -5, 1.6, 4.1, 8])
def test_one_finite_decade_is_found_on_either_side_of_infinite_costs(best):
    costs = tune(lambda x, run: valley(x - best) if abs(x - best) < 0.6 else INF, -3)
    assert chosen(costs) == pytest.approx(best, abs=0.15)


def test_an_optimizer_that_breaks_at_tiny_rates_is_still_tuned():
    costs = tune(lambda x, run: INF if x < -4 else valley(x + 2), -3.5)
    assert chosen(costs) == pytest.approx(-2, abs=0.03)


@pytest.mark.parametrize("failure", [INF, 50])
def test_the_rate_steps_back_from_a_cliff_that_other_seeds_meet_sooner(failure):
    def value(x, run):
        edge = 0 if run.stage == SEARCH else -0.15
        return failure if x > edge else 2.0**-x

    assert -0.6 <= chosen(tune(value)) <= -0.15


def test_a_loser_at_the_bound_is_undecided():
    costs = [tune(lambda x, run, k=k: k + 1.1**-x) for k in (1, 0.1)]
    assert all(search.find_valley(each).is_open for each in costs)
    assert judge(costs, 0)[1][0].verdict == "undecided"


def on_flat_floor(rounds, finals):
    """A search that leaves no doubt about the rate, and then these costs."""
    floor = rounds[0] if rounds[0] < INF else 0.0
    costs = tune(lambda x, run: floor + (abs(x) > 1.2), seeds=len(finals))
    judged = of_stage(costs, ROUND) | of_stage(costs, FINAL)
    return costs | dict(zip(judged, map(float, [*rounds, *finals]), strict=True))


@pytest.mark.parametrize(("rivals", "tail"), [(1, 0.025), (5, 0.005)])
@pytest.mark.parametrize("finals", [1, 5])
def test_the_interval_is_students_with_bonferronis_correction(rivals, tail, finals):
    gaps = -3 + np.sin(np.arange(8.0 + finals) ** 2)
    seeds = [(ROUND, i) for i in range(8)] + [(FINAL, i) for i in range(finals)]
    tuned = [
        verdicts.Tuned(dict(zip(seeds, costs, strict=True)), 0, 0)
        for costs in (*[0 * gaps] * rivals, gaps)
    ]
    found = verdicts.judge(tuned, 0)[-1][0]
    expected = stats.ttest_1samp(gaps, 0).confidence_interval(1 - 2 * tail)
    if finals > 1:  # Seven copies of a round weigh as much as five of a final seed.
        copies = np.repeat(gaps, [7] * 8 + [5] * 5)
        count = len(copies) / 7
        error = math.sqrt(copies.var() / (count - 1))
        expected = stats.t.interval(1 - 2 * tail, count - 1, copies.mean(), error)
    assert (found.effect_low, found.effect_high) == pytest.approx(expected)
    assert found.verdict == "better"


def test_the_seeds_that_are_asked_for_would_decide():
    def compare(seeds):
        def value(x, run, gap):
            noise = 0 if run.stage == SEARCH else (-1) ** run.seed * gap * 1.5
            return x**2 / 10 + gap + noise

        costs = [
            tune(lambda x, run, gap=gap: value(x, run, gap), seeds=seeds)
            for gap in (0, -0.1)
        ]
        return judge(costs, 0)[1][0]

    found = compare(4)  # Even, so that the noise cancels.
    assert found.verdict == "undecided"
    assert compare(2 * math.ceil(found.seeds_needed / 2)).verdict == "better"


@pytest.mark.parametrize(
    ("mine", "baseline", "verdict"),
    [
        ([-9] * 19 + [INF], [0] * 20, "undecided"),
        ([-9, -8] * 5 + [INF] * 10, [0] * 20, "undecided"),
        ([1, -1, INF, INF] * 3 + [INF] * 8, [0] * 20, "worse"),
        ([9, 9, 9, 9, INF], [0] * 5, "worse"),
        ([INF] * 2, [0] * 2, "worse"),
        ([0] * 5, [9, 9, 9, 9, INF], "better"),
        ([0] * 5, [0, 0, 0, 0, INF], "undecided"),
        ([0] * 5, [INF] * 5, "better"),
        ([INF] * 5, [INF] * 5, "undecided"),
        ([0] * 5, [0] * 5, "undecided"),
        ([-1e-7] * 5, [0] * 5, "undecided"),
        ([-1] * 4 + [900], [0] * 5, "better"),
        ([-1] * 2 + [900] * 3, [0] * 5, "undecided"),
    ],
)
def test_diverged_tied_and_blown_up_runs(mine, baseline, verdict):
    costs = [on_flat_floor([x[0]] * 8, x) for x in (baseline, mine)]
    assert judge(costs, 1e-6)[1][0].verdict == verdict


def test_divergence_at_the_edge_of_stability_is_the_luck_of_the_rate():
    costs = tune(lambda x, run: CURVES["cliff"](x, 0) * (1 + run.seed / 100), seeds=20)
    unlucky = costs | {run: INF for run in of_stage(costs, FINAL) if run.seed % 2}
    assert judge([costs, unlucky], 0)[1][0].verdict == "undecided"
