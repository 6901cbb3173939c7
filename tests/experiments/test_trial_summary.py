"""What `summary` and `plot_trial` make of a result, and results that were saved."""

import functools
import math
import re

import numpy as np
import optax
import pytest
import xarray as xr
from matplotlib import pyplot

import powergrad_optax as pg
from powergrad_optax import experiments
from powergrad_optax.experiments._trial import optimizers
from tests.experiments.loops import arm, bowl, loop
from tests.experiments.trials import FIXTURES, small_trial

INF = math.inf
NOISE = np.sin(np.arange(100.0) ** 2)


@pytest.fixture
def result_of(monkeypatch):
    """A trial of the first so many default optimizers, each with its level.

    A level is the value at the best rate, or a function of the run's seed, counted
    from 0 in the order of the seeds' first use.
    """
    defaults = optimizers._defaults()

    def run(*levels, best=0.01, **options):
        seen = {}

        def train(tx, seed):
            (level, rate), n = tx, seen.setdefault(seed, len(seen))
            value = level(n) if callable(level) else level * (1 + NOISE[n] / 50)
            rise = 9 * max(abs(math.log10(rate / best)) - 0.3, 0)
            return value + (-rise / (1 + rise) if options.get("maximize") else rise)

        def factory(level, learning_rate):
            return level, learning_rate

        entries = {
            name: entry._replace(factory=functools.partial(factory, level))
            for (name, entry), level in zip(defaults.items(), levels, strict=False)
        }
        monkeypatch.setattr(optimizers, "_defaults", lambda: entries)
        return experiments.trial_loop(
            train, 2000, schedule=lambda rate, steps: rate, **options
        )

    return run


def noisy(n):
    return math.exp(-0.2 + 0.7 * NOISE[n])


def hard(level):
    return lambda n: level * (1e4 if n == 12 else 1 + NOISE[n] / 50)


CASES = [
    (
        (8, 4, 2, 1, 8),
        {},
        [
            'Lower is better. Use "h-adam, H=0.75"',
            'It beats the runner-up, "h-adam, H=0.5"',
            "The power helps",
            "call again with rivals=True",
            "tx = pg.h_adam(",
            "H=0.75)",
        ],
    ),
    (
        (8, 8, 2, 8, 8, 4, 4),
        {"rivals": True},
        ["The power helps", 'also beats its rivals, "adam, b1=b2=0.95" and "nadam,'],
    ),
    (
        (8, 8, 2, 8, 8, 4, 1),
        {"rivals": True},
        ['Use "nadam, normalised"', "The power helps", '"nadam, normalised" may do as'],
    ),
    (
        (2, 1, 0.9999),
        {},
        [
            'Use "h-adam, H=0.5"',
            'not shown to beat the runner-up, "adam, b2=0.99"',
            "may not come from H",
            "call again with rivals=True",
        ],
    ),
    (
        (2, 1, 2),
        {},
        ['Use "adam, b2=0.99"', "not shown to help", "rule out a gain", "b2=0.99)"],
    ),
    ((1, noisy), {}, ['Keep "adam"', "seeds=", "had better values", "checkpoint"]),
    (
        (1, lambda n: -9),
        {},
        ["difference", 'All seeds agree exactly for "adam, b2=0.99"'],
    ),
    (
        (9, lambda n: INF if n == 12 else 1),
        {},
        ['Keep "adam"', "on 1 of 5 seeds", 'better median than "adam", 1 against'],
    ),
    ((9, lambda n: INF if n == 3 else 1), {}, ['"adam, b2=0.99" was lowered']),
    (
        (2, lambda n: 9000 if n == 12 else 1),
        {},
        ['Keep "adam"', "is not safe on all", "it collapsed", "ended at 9000"],
    ),
    ((INF, 1), {}, ['Use "adam, b2=0.99"', '"adam" diverged at every rate']),
    ((INF,), {}, ["No optimizer can be recommended"]),
    ((2, 3), {"maximize": True}, ['Higher is better. Use "adam, b2=0.99"', " 1.5 ("]),
    ((2, 1), {"max_runs": 10}, ["max_runs cut the search short"]),
    ((1,), {"best": 1e30}, ["lies at the bound"]),
    ((1, lambda n: INF if n == 12 else 9), {}, ["on 1 of 5 seeds"]),
    (
        (1, lambda n: -INF if n == 12 else 9),
        {"maximize": True},
        ['better median than "adam", 9 against'],
    ),
    (
        (5, lambda n: 0 if n == 12 else 9),
        {"maximize": True},
        ['Keep "adam"', "it collapsed"],
    ),
    # A seed that is hard for both is no collapse, and nor is a merely poor one.
    ((hard(2), hard(1)), {}, ['Use "adam, b2=0.99"', "b2=0.99)"]),
    ((2, lambda n: 3 if n == 12 else 1), {}, ['Use "adam, b2=0.99"']),
    ((hard(1), 2), {}, ["No optimizer can", '"adam" is not advised', 'take "adam, b2']),
    (
        (4, hard(1), 2),
        {},
        ['Use "h-adam, H=0.5"', "may not come from H", "call again with rivals=True"],
    ),
    (
        (lambda n: 1 if n < 9 else INF,) * 2,
        {},
        ["No optimizer can", "diverged on 5 of 5 seeds", "gradient clipping"],
    ),
    ((hard(1),), {}, ["No optimizer can", "it collapsed", "gradient clipping"]),
    ((-5, lambda n: 0 if n == 12 else -9), {}, ['Keep "adam"', "it collapsed"]),
    ((2, 2), {}, ['Go on with "adam", or try more steps']),
]


@pytest.mark.parametrize(("levels", "options", "phrases"), CASES)
def test_the_advice(result_of, levels, options, phrases):
    text = " ".join(experiments.summary(result_of(*levels, **options)).split())
    assert [phrase for phrase in phrases if phrase not in text] == []
    assert ("The power helps" in text) == ("The power helps" in phrases)
    assert ("tx = " in text) == ("No optimizer can" not in text)
    assert ("better median" in text) == any("better median" in x for x in phrases)
    assert ("rivals=True" in text) == ("call again with rivals=True" in phrases)


@pytest.mark.parametrize(("noise", "digits"), [(0.01, 9), (0.004, 2), (0.3, 9)])
def test_the_usual_noise_of_seeds_is_no_collapse(result_of, noise, digits):
    rng = np.random.default_rng(0)

    def level(usual):
        return lambda n: round(usual * rng.lognormal(0, noise), digits)

    for _ in range(10):
        result = result_of(level(1), level(0.98), level(1))
        assert "collapsed" not in experiments.summary(result)


def test_a_steady_optimizer_is_offered_though_another_has_a_fault():
    hard_seed = loop()["run_seed"][0].dropna("run").values[-1]

    def train(tx, seed):
        is_hard = (tx[0], seed) == (1, hard_seed)
        return math.nan if tx[0] == 3 else bowl(tx, seed) * (1e4 if is_hard else 1)

    result = loop(train, optimizers={"a": arm(1), "b": arm(2), "c": arm(3)})
    assert result.attrs["withheld"]
    assert 'Or take "b"' in " ".join(experiments.summary(result).split())


def test_only_a_better_median_is_called_better_values(result_of):
    text = experiments.summary(result_of(lambda n: INF if n == 12 else 1, 2))
    assert "better values" not in " ".join(text.split())


@pytest.mark.parametrize("maximize", [False, True])
def test_the_gain_that_is_ruled_out_is_the_intervals_end(result_of, maximize):
    result = result_of(3, lambda n: 3 * math.exp(NOISE[n] / 5), maximize=maximize)
    [percent] = re.findall(r"more than ([\d.]+)%", experiments.summary(result))
    end = result["effect_high" if maximize else "effect_low"].values[1]
    assert 0 <= float(percent) - 100 * abs(end - 1) <= 1


def test_the_call_that_is_asked_for_keeps_the_rates(result_of):
    first = result_of(1, noisy, max_runs=25)
    asked = re.findall(r"(seeds|max_runs)=(\d+)", experiments.summary(first))
    more = result_of(1, noisy, **{name: int(x) for name, x in asked})
    assert more.attrs["max_runs"] - more.sizes["seed"] == 20
    assert more["value"][:, :5].equals(first["value"])


def test_an_optimizer_without_a_clear_valley_is_named_and_cannot_lose():
    def train(tx, seed):
        (name, rate), noise = tx, np.random.default_rng(seed).normal(0, 1)
        return noise + (
            50 + abs(math.log10(rate)) / 10 if name == "a" else rate + 1 / rate
        )

    factories = {x: lambda learning_rate, x=x: (x, learning_rate) for x in "ab"}
    result = experiments.trial_loop(
        train, 1, optimizers=factories, schedule=lambda rate, steps: rate
    )
    assert list(result["has_valley"]) == [False, True]
    assert result["verdict"][1] == "undecided"
    assert re.search('"a"[^"]* valley|valley for "a":', experiments.summary(result))


def test_close_values_get_enough_digits(result_of):
    text = experiments.summary(result_of(lambda n: 1000.02, lambda n: 1000.01))
    assert "1000.02" in text and "1000.01" in text and "to 1)" not in text


def test_the_plot_shows_a_trial():
    result = small_trial()
    figure = experiments.plot_trial(result)
    pyplot.close(figure)
    curves = [line.get_ydata() for line in figure.axes[1].lines]
    np.testing.assert_array_equal(curves, result["training_loss"].median("seed"))


@pytest.mark.parametrize("case", [0, 6, 10, 11, 12])
def test_the_plot_shows_a_loops_result(result_of, case):
    levels, options, _ = CASES[case]
    result = result_of(*levels, **options)
    figure = experiments.plot_trial(result)
    figure.draw_without_rendering()
    tuning, effects = figure.axes
    pyplot.close(figure)
    stars = [line.get_xdata()[0] for line in tuning.lines if line.get_marker() == "*"]
    np.testing.assert_array_equal(stars, result["learning_rate"])
    dots = [line.get_xdata()[0] for line in effects.lines if line.get_marker() in "ox"]
    np.testing.assert_allclose(dots, np.clip(result["effect"], *effects.get_xlim()))
    assert effects.get_xscale() == ("linear" if case == 6 else "log")
    assert ("higher is better" in effects.get_xlabel().lower()) == (
        "maximize" in options
    )


@pytest.mark.parametrize("read", [experiments.summary, experiments.plot_trial])
def test_other_datasets_are_refused(result_of, read):
    with pytest.raises(TypeError, match="trial returned"):
        read(xr.Dataset())
    with pytest.raises(ValueError, match="baseline"):
        read(result_of(1, 1).isel(optimizer=[1]))


def test_a_result_survives_its_file(result_of, tmp_path):
    result = result_of(2, INF, 1)
    experiments.save(result, tmp_path / "a.nc")
    xr.testing.assert_identical(experiments.load(tmp_path / "a.nc"), result)


@pytest.mark.parametrize("version", [1, 2])
def test_released_results_still_open(version):
    saved = experiments.load(FIXTURES / f"result-{version}.nc")
    assert 'Use "adam"' in experiments.summary(saved)
    pyplot.close(experiments.plot_trial(saved))


def adam(learning_rate):
    """It has the name of an optimizer that it is not."""
    return optax.sgd(learning_rate)


@pytest.mark.parametrize(
    ("factory", "is_named"),
    [
        (None, True),
        (functools.partial(optax.adamw, weight_decay=0.5), True),
        (functools.partial(optax.adamw, mask=lambda p: False), False),
        (optax.inject_hyperparams(optax.adam), False),
        (adam, False),
    ],
)
def test_the_line_to_paste_is_the_optimizer_that_runs(factory, is_named):
    schedule = optimizers.default_schedule
    for entry in optimizers.read_entries(factory, rivals=True).values():
        code = optimizers.write_code(entry, 0.25, 20, schedule)
        assert ("factory" not in code) == is_named
        pasted = eval(code, {"optax": optax, "pg": pg, "factory": factory})
        ends = []
        for tx in pasted, entry.factory(learning_rate=schedule(0.25, 20)):
            params = np.float32([1, -2])
            state = tx.init(params)
            for gradient in np.float32([[0, 0], [3, 0.1], [-1, 0.2]]):
                updates, state = tx.update(gradient, state, params)
                params = params + updates
            ends.append(params)
        np.testing.assert_allclose(*ends, rtol=1e-6, equal_nan=False)
