"""What `summary` and `plot_trial` make of a result, and results that were saved."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from powergrad_optax.experiments._trial.search import HIGHEST, Tuning

from powergrad_optax import experiments
from powergrad_optax.experiments._trial import optimizers, protocol, results
from powergrad_optax.experiments._trial.problem import Problem, Traced
from powergrad_optax.experiments._trial.training import Record
from tests.experiments.trials import fixture_trial

FIXTURES = Path(__file__).parents[1] / "fixtures" / "trials"
ONE, INF = np.array([1, 1.1, 0.9, 1.05, 0.95]), np.inf


def result_of(*values, best=-256):
    """A trial of the first so many default optimizers, which had these values."""
    entries = dict(list(optimizers.read_entries(None).items())[: len(values)])
    outcomes = {}
    for name, row in zip(entries, values, strict=True):
        table = {
            (best + i, s): row[0] + min(abs(row[0]), 9) * abs(i) / 999
            for i in (-32, 0, 32)
            for s in (0, 1)
        }
        tuning = Tuning(table, None if row[0] == INF else best, (0, 1), 100.0)
        records = [Record(x, best, 1e-3, np.full(100, x), np.zeros(0)) for x in row]
        outcomes[name] = protocol.Outcome(tuning, records)
    problem = Problem(*[None] * len(Problem._fields))._replace(
        steps=2000, rows=0, seed=0
    )
    traced = Traced(*[None] * len(Traced._fields))._replace(rounding=1e-6)
    return results.to_dataset(outcomes, entries, problem, traced, None)


CASES = [
    (
        (ONE, ONE / 2, ONE / 4, ONE / 8, ONE),
        [
            'Use "h-adam, H=0.75"',
            'also beats the runner-up, "h-adam, H=0.5"',
            "The power helps",
            "tx = pg.h_adam(",
            "H=0.75)",
        ],
    ),
    (
        (ONE, ONE / 2, ONE / 2.01),
        [
            'Use "h-adam, H=0.5"',
            'not shown to beat the runner-up, "adam, b2=0.99"',
            "no credit",
        ],
    ),
    (
        (ONE, ONE / 2, ONE),
        ['Use "adam, b2=0.99"', "not shown to help", "choice of rates", "b2=0.99)"],
    ),
    (
        (ONE, ONE * [0.2, 1, 0.3, 1.1, 0.4]),
        ['Keep "adam"', "too few", "seeds=", "had lower values", "checkpoint"],
    ),
    (
        (ONE - 1, np.zeros(5) - 9),
        ["difference", 'All seeds agree exactly for "adam, b2=0.99"'],
    ),
    (
        (ONE, ONE / [9, 9, 9, 9, 9] + [0, 0, 0, 0, INF]),
        ['Keep "adam"', "on 1 of 5 seeds"],
    ),
    ((ONE * INF, ONE), ['Use "adam, b2=0.99"', '"adam" diverged at every rate']),
    ((ONE * INF,), ["No optimizer can be recommended"]),
    (
        (ONE * 200,),
        ['Use "adam" at a peak learning rate of 0.01.', 'No rate of "adam" improved'],
    ),
]


@pytest.mark.parametrize(("values", "phrases"), CASES)
def test_the_advice(values, phrases):
    result = result_of(*values)
    text = " ".join(experiments.summary(result).split())
    assert [phrase for phrase in phrases if phrase not in text] == []
    assert ("The power helps" in text) == ("The power helps" in phrases)


def test_a_rate_at_the_bound_is_pointed_out():
    assert "bound" in experiments.summary(result_of(ONE, best=HIGHEST))


@pytest.mark.parametrize("case", [0, 4, 6, 7])
def test_the_plot_shows_the_result(case):
    result = result_of(*CASES[case][0])
    figure = experiments.plot_trial(result)
    figure.draw_without_rendering()
    tuning, training, effects = figure.axes
    pyplot.close(figure)
    stars = [line.get_xdata()[0] for line in tuning.lines if line.get_marker() == "*"]
    np.testing.assert_array_equal(stars, result["learning_rate"])
    curves = [line.get_ydata() for line in training.lines]
    np.testing.assert_array_equal(curves, result["training_loss"].median("seed"))
    dots = [line.get_xdata()[0] for line in effects.lines if line.get_marker() in "ox"]
    np.testing.assert_allclose(dots, np.clip(result["effect"], *effects.get_xlim()))
    assert effects.get_xscale() == ("linear" if case == 4 else "log")


@pytest.mark.parametrize("read", [experiments.summary, experiments.plot_trial])
def test_other_datasets_are_refused(read):
    with pytest.raises(TypeError, match="trial returned"):
        read(xr.Dataset())
    with pytest.raises(ValueError, match="baseline"):
        read(result_of(ONE, ONE).isel(optimizer=[1]))


def test_a_result_survives_its_file(tmp_path):
    result = result_of(ONE, ONE * INF, ONE / 2)
    experiments.save(result, tmp_path / "a.nc")
    xr.testing.assert_identical(experiments.load(tmp_path / "a.nc"), result)


def test_the_first_releases_result_and_checkpoint_still_open(tmp_path):
    saved = experiments.load(FIXTURES / "result-1.nc")
    assert 'Use "adam"' in experiments.summary(saved)
    folder = shutil.copytree(FIXTURES / "checkpoint-1", tmp_path / "runs")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The checkpoint .* cannot be proved")
        resumed = fixture_trial(folder)
    # The same timings show that no run was made anew.
    kept = ["learning_rate", "value", "verdict", "metrics", "seconds_per_step"]
    xr.testing.assert_equal(resumed[kept], saved[kept])
