import numpy as np
import optax
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose

from powergrad_optax.experiments import (
    best_learning_rate,
    compare,
    converged_fraction,
    sweep,
)
from tests.experiments.common import bowl

NEVER = np.inf


def result_of(steps, final_value=1.0):
    """A result from nested lists over (optimizer, learning_rate, start)."""
    steps = xr.DataArray(
        np.array(steps, float), dims=("optimizer", "learning_rate", "start")
    )
    value = xr.zeros_like(steps) + final_value
    outcome = xr.where(np.isfinite(value), "out of steps", "diverged")
    return xr.Dataset(
        {
            "steps_to_converge": steps,
            "final_value": value,
            "outcome": outcome.where(steps == NEVER, "converged"),
        },
        {
            "optimizer": ["a", "b"][: len(steps)],
            "learning_rate": [1, 2, 3][: steps.shape[1]],
        },
        {"steps": 100},
    )


def test_wilson_intervals_match_scipy_and_count_diverged_runs():
    result = result_of([[[5, 10, 10, 60, NEVER, NEVER, NEVER]]], np.nan)
    got = converged_fraction(result, [0, 10, 100], 0.9).squeeze()
    for i, hits in enumerate([0, 3, 4]):
        want = scipy.stats.binomtest(hits, 7).proportion_ci(0.9, "wilson")
        assert_allclose(
            got.isel(within=i).to_dataarray(), [hits / 7, *want], atol=1e-12
        )
    assert converged_fraction(result)["fraction"] == 4 / 7


def test_the_best_rate_converges_most_then_soonest_then_lowest():
    result = result_of([[[1, NEVER], [90, 90], [80, 95]]])
    assert best_learning_rate(result, [50, 90, 100]).squeeze().values.tolist() == [
        1,
        2,
        3,
    ]
    none = result_of([[[NEVER]] * 3], np.array([[[np.nan], [0.5], [2]]]))
    assert best_learning_rate(none).item() == 2


def test_the_best_rate_is_not_one_at_which_more_runs_diverge():
    values = np.array([[[np.nan] * 3, [np.nan, np.nan, 1]]])
    result = result_of([[[NEVER] * 3] * 2], values)
    assert best_learning_rate(result).item() == 2
    assert np.isnan(best_learning_rate(result.isel(learning_rate=[0])).item())


def test_merged_sweeps_of_different_lengths_are_compared_within_the_shorter():
    """It converges at step 7 at the higher rate, and at step 21 at the lower."""

    def run(name, steps, rates=(0.1, 0.25)):
        grid = {"learning_rate": rates}
        return sweep(bowl, {name: optax.sgd}, grid, [[1.0]], steps)

    both = xr.concat([run("a", 100), run("b", 10)], "optimizer", data_vars="all")
    for call in converged_fraction, best_learning_rate, lambda x: compare(x, "a", "b"):
        with pytest.raises(ValueError, match=r"10 and of 100 steps.*within=10"):
            call(both)
    with pytest.raises(ValueError, match="from 0 to the sweep's 10 steps"):
        converged_fraction(both, 11)
    assert converged_fraction(both, 10)["fraction"].values.tolist() == [[0, 1]] * 2
    assert converged_fraction(both.sel(optimizer="a"))["fraction"].all()
    rates = [run("a", 20, 0.1), run("a", 5, 0.25)]
    with pytest.raises(ValueError, match="final values cannot be compared"):
        best_learning_rate(xr.concat(rates, "learning_rate", data_vars="minimal"), 5)


def test_runs_from_different_starts_are_not_paired():
    parts = [
        sweep(bowl, {name: optax.sgd}, {"learning_rate": 0.25}, [[start]], 10)
        for name, start in [("a", 1.0), ("b", 100.0)]
    ]
    with pytest.raises(ValueError, match="different starts"):
        compare(xr.concat(parts, "optimizer", data_vars="all"), "a", "b")


def test_runs_that_were_never_made_are_in_no_count():
    few = result_of([[[3, NEVER], [9, 9]]]).assign_coords(start=[0, 1])
    many = result_of([[[5, 5, 5, NEVER]] * 3]).assign_coords(start=range(4))
    many = many.assign_coords(optimizer=["b"])
    both = xr.concat([few, many], "optimizer", join="outer")
    fraction = converged_fraction(both).sel(optimizer=["a"])
    assert fraction.sel(learning_rate=[1, 2]).equals(converged_fraction(few))
    assert fraction.sel(learning_rate=3).to_dataarray().isnull().all()
    assert best_learning_rate(both).values.tolist() == [2, 1]
    shared = both.sel(start=[0, 1])
    assert compare(both, "a", "b").equals(compare(shared, "a", "b"))
    assert compare(both, "a", "b")["difference"][:2].values.tolist() == [-0.5, 0]
    only_b = best_learning_rate(both.where(both["optimizer"] == "b"))
    np.testing.assert_array_equal(only_b, [np.nan, 1])


def test_a_rate_with_fewer_starts_is_judged_by_its_share():
    result = result_of([[[5, 5, NEVER], [9, np.nan, np.nan]]])
    assert best_learning_rate(result).item() == 2


def test_compare_pairs_the_starts():
    result = result_of([[[1, 5, 9, 9, NEVER, NEVER]], [[2, NEVER, NEVER, 9, 3, NEVER]]])
    got = compare(result, "a", {"optimizer": "b", "learning_rate": 1}).squeeze()
    # Agresti and Min: half a count is added to each cell of the 2×2 table.
    b, c, n = 2.5, 1.5, 8
    half = 1.959964 * np.sqrt(b + c - (b - c) ** 2 / n) / n
    assert_allclose(
        got.to_dataarray(), [1 / 6, (b - c) / n - half, (b - c) / n + half, 3, 1], 1e-6
    )
    same = compare(result, "a", "a").squeeze()
    assert same["low"] < same["difference"] == 0 < same["high"]


def test_bad_input():
    result = result_of([[[1, 2]]])
    for call, message in [
        (lambda: converged_fraction(result, 101), "within must be from 0 to .*100"),
        (lambda: converged_fraction(result, np.inf), "within must"),
        (lambda: converged_fraction(result, confidence=95), "confidence must"),
        (lambda: converged_fraction(result.isel(start=0)), "dimension start"),
        (lambda: best_learning_rate(result, keyword="lr"), "keyword must"),
        (lambda: compare(result, "a", "z"), r"no .*'z'.*\['a'\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
