"""The rule that judges the claims, and the runs that it is given."""

import numpy as np
import optax
import pytest
import xarray as xr

import powergrad_optax as pg
from powergrad_optax.experiments._paper import claims, report, rule, runs
from powergrad_optax.experiments._paper.methods import METHODS, PAPER

SETUP = runs.Setup(limits=(300, 1000))


def scores(wins, starts=100):
    return xr.DataArray(np.arange(starts) < wins, dims="start").astype(float)


@pytest.mark.parametrize(
    ("first", "second", "gains", "no_gain"),
    [
        (80, 50, rule.HOLDS, rule.FAILS),
        (50, 80, rule.FAILS, rule.HOLDS),
        (53, 50, rule.UNDECIDED, rule.UNDECIDED),
        (50, 50, rule.FAILS, rule.HOLDS),
        (99, 99, rule.CANNOT_TELL, rule.CANNOT_TELL),
        (60, 99, rule.FAILS, rule.HOLDS),  # A loss shows, even at the ceiling.
    ],
)
def test_each_verdict_can_happen(first, second, gains, no_gain):
    judgement = rule.judge(scores(first), scores(second))
    assert judgement.verdict == gains
    assert judgement.effect == pytest.approx((first - second) / 100)
    assert rule.judge(scores(first), scores(second), gains=False).verdict == no_gain


def test_a_claim_is_as_weak_as_its_weakest_part():
    assert rule.combine([rule.HOLDS, rule.HOLDS]) == rule.HOLDS
    assert rule.combine([rule.HOLDS, rule.UNDECIDED]) == rule.UNDECIDED
    assert rule.combine([rule.CANNOT_TELL, rule.HOLDS]) == rule.CANNOT_TELL
    assert rule.combine([rule.CANNOT_TELL, rule.FAILS]) == rule.FAILS
    assert rule.combine([rule.FAILS, rule.UNDECIDED, rule.HOLDS]) == rule.FAILS


@pytest.mark.parametrize("rate", ["all", "best"])
def test_a_method_does_not_beat_itself(rate):
    """Neither on the same starts, nor on another draw, which differs by chance."""
    first, redrawn = (
        rule.convergence_score(
            runs.run_curves(
                SETUP._replace(seed=seed), "beale", {"h": pg.h_adam}
            ).squeeze(),
            SETUP.limits,
            rate,
        )
        for seed in (0, 1)
    )
    assert rule.judge(first, first).verdict == rule.FAILS
    assert not first.equals(redrawn)
    assert rule.HOLDS not in {
        rule.judge(first, redrawn).verdict,
        rule.judge(redrawn, first).verdict,
    }


def test_the_best_rate_is_chosen_on_the_other_starts():
    steps = [[1, 1, np.inf, np.inf], [np.inf, 500, 1, 1]]
    result = xr.Dataset(
        {"steps_to_converge": (("learning_rate", "start"), steps)},
        {"learning_rate": [0.1, 1], "scored": ("start", [True, True, False, False])},
    )
    assert rule.convergence_score(result, [300, 1000], "best").values.tolist() == [
        0,
        0.5,
    ]
    assert rule.convergence_score(result, [300, 1000], "all").values.tolist() == [
        0.5,
        0.75,
    ]


@pytest.mark.parametrize(
    ("faster", "verdict"),
    [(0.9, rule.FAILS), (1.3, rule.UNDECIDED), (1.9, rule.UNDECIDED), (3, rule.HOLDS)],
)
def test_the_claim_about_time_is_decided_only_if_a_step_s_cost_cannot_matter(
    faster, verdict
):
    steps, names = np.arange(1001), [p + n for n in runs.PAIRS for p in ("", "h-")]
    speed = xr.DataArray([1, faster] * 4, {"optimizer": names}) * scores(100)
    values = 3 - speed * xr.DataArray(steps / 1000, {"step": steps})
    found = next(claims._plateaus(values.to_dataset(name="value")))
    assert found.judgement.verdict == verdict


def test_the_brief_verdicts_count_the_functions():
    def finding(claim, landscape, verdict):
        judgement = rule.Judgement(verdict, 0, 0, 0, 0, True)
        return claims.Finding(claim, landscape, "", judgement)

    findings = [finding(claim, "v3", rule.HOLDS) for claim in claims.CLAIMS]
    findings[0] = finding("1", "v3", rule.UNDECIDED)
    findings += [finding("8", name, rule.FAILS) for name in ("v4", "beale")]
    lines = report.brief(findings).splitlines()
    assert [line.partition(": ")[2] for line in lines] == [
        "undecided",
        *["holds"] * 6,
        "does not hold on 2, holds on 1",
    ]


def test_twice_the_speed_shows_on_the_plateaus_but_not_at_the_usual_limits():
    real = runs.run_values(SETUP, "v1", "amsgrad").squeeze("optimizer", drop=True)
    twice = real.sel(step=2 * real["step"].values, method="ffill")
    twice = twice.assign_coords(step=real["step"])

    def verdict(limits):
        return rule.judge(
            *(rule.value_score(x, limits, 3) for x in (twice, real))
        ).verdict

    assert verdict(rule.descent_limits(real)) == rule.HOLDS
    assert verdict(SETUP.limits) == rule.CANNOT_TELL


def test_a_wrong_formula_for_the_orbit_would_fail(monkeypatch):
    result = runs._run_parabola(SETUP._replace(rates=(0.1, 10.0)))
    assert claims._orbit(result).judgement.verdict == rule.HOLDS
    monkeypatch.setattr(runs, "predicted_orbit", lambda rate: rate**2 / 4.01)
    assert claims._orbit(result).judgement.verdict == rule.FAILS


@pytest.mark.parametrize("base", runs.PAIRS)
def test_variants_that_share_a_compilation_are_the_named_optimizers(x64, base):
    def points(tx, watch=pg.eval_params):
        params, found = np.array([1.0, -2.0]), []
        state = tx.init(params)
        for _ in range(4):
            updates, state = tx.update(params**3, state, params)
            params = optax.apply_updates(params, updates)
            found.append(watch(state, params))
        return np.array(found)

    variants = (runs._family(base)(0.1, v) for v in range(3))
    plain, powered, midpoints = (points(tx, runs._watch) for tx in variants)
    np.testing.assert_allclose(plain, points(METHODS[base](0.1)), rtol=1e-13)
    want = points(METHODS[f"h-{base}"](0.1))
    np.testing.assert_allclose(powered, want, rtol=1e-13)
    np.testing.assert_allclose(midpoints[1:], (want[1:] + want[:-1]) / 2, rtol=1e-13)


def test_best_fractions_match_an_independent_program():
    """Percentages at T = 1,000 on v4, from NumPy in float64, for another draw."""
    want = {"nag": 52, "h-nag": 100, "amsgrad": 47, "h-amsgrad": 91}
    result = runs.run_curves(SETUP, "v4", {name: PAPER[name] for name in want})
    best = (result["steps_to_converge"] <= 1000).mean("start").max("learning_rate")
    np.testing.assert_allclose(100 * best, list(want.values()), atol=10)
