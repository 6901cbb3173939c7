import io

import matplotlib as mpl
import numpy as np
import optax
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import powergrad_optax as pg
from powergrad_optax import experiments
from powergrad_optax.experiments._plots import summaries as _plots
from tests.experiments.common import BEALE, bowl, small_sweep


@pytest.fixture(scope="module")
def result():
    return small_sweep()


@pytest.fixture
def ax():
    return Figure().subplots()


def labelled(ax):
    return {x.get_label(): x for x in ax.lines if not x.get_label().startswith("_")}


def rendered_text(ax):
    with mpl.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(out := io.StringIO(), format="svg")
    return out.getvalue()


def test_converged_fraction_draws_the_statistics(result, ax):
    assert experiments.plot_converged_fraction(result, [100, 500], ax=ax) is ax
    lines, want = labelled(ax), experiments.converged_fraction(result, 500)
    assert list(lines) == ["sgd", "h-adam", "T = 500", "T = 100"]
    np.testing.assert_allclose(lines["h-adam"].get_xdata(), np.log10([0.005, 0.05]))
    np.testing.assert_equal(lines["h-adam"].get_ydata(), want["fraction"].values[1])
    band = ax.collections[2].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (want["low"][1].min(), want["high"][1].max())


def test_mean_value_against_steps_and_time(result, ax):
    one = result.sel(learning_rate=0.005)
    experiments.plot_mean_value(one, {"sgd": 1.0, "h-adam": 2.0}, ax=ax)
    lines = labelled(ax)
    assert list(lines) == ["sgd (diverges)", "h-adam"]
    assert lines["h-adam"].get_xdata().tolist() == [0, 14, 1000]
    np.testing.assert_allclose(
        lines["h-adam"].get_ydata(), one["value"][1].mean("start")
    )
    ax.clear()
    experiments.plot_mean_value(result, ax=ax)
    assert labelled(ax)["h-adam, learning_rate = 0.05"].get_xdata().tolist() == [
        0,
        7,
        500,
    ]


def test_heat_map_sorts_its_axes(ax):
    grid = {"learning_rate": [0.05, 1e-6], "H": [1, 0, 0.5]}
    result = small_sweep(optimizers={"h-adam": pg.h_adam}, grid=grid)
    experiments.plot_heat_map(result, ax=ax)
    want = experiments.converged_fraction(result)["fraction"].squeeze()
    assert want.max() > 0
    np.testing.assert_equal(
        ax.images[0].get_array().data, want[::-1, [1, 2, 0]].T.values
    )
    assert [t.get_text() for t in ax.get_yticklabels()] == ["0", "0.5", "1"]


@pytest.mark.parametrize("decades", [False, True])
def test_landscape_has_starts_paths_and_minimum(result, ax, decades):
    one = result.sel(optimizer="h-adam", learning_rate=0.05)
    experiments.plot_landscape(BEALE, one, decades=decades, ax=ax)
    np.testing.assert_equal(ax.collections[-1].get_offsets().data, BEALE.sample(13))
    np.testing.assert_equal([x.get_xydata() for x in ax.lines[:-1]], one["path"].values)
    assert ax.lines[-1].get_xydata().tolist() == [[3, 0.5]]
    levels = ax.collections[0].levels
    assert np.allclose(levels[2:] / levels[1:-1], 10) == decades


def test_map_of_starts_shows_each_once(result, ax):
    one = result.sel(optimizer="sgd", learning_rate=0.005)
    experiments.plot_starts(one, ax=ax)
    outcomes = "converged", "out of steps", "diverged"
    for dots, outcome in zip(ax.collections, outcomes, strict=True):
        want = one["start_point"].values[one["outcome"] == outcome]
        np.testing.assert_equal(dots.get_offsets().data, want)


@pytest.mark.parametrize("size", [1, 3])
def test_other_dimensions_and_no_convergence(ax, size):
    starts = {"w": np.ones((4, size))}
    grid = {"learning_rate": {"slow": optax.constant_schedule(1e-6)}}
    result = experiments.sweep(
        lambda p: bowl(p["w"]), {"sgd": optax.sgd}, grid, starts, 2
    )
    experiments.plot_starts(result, ax=ax)
    assert "start: w[0]" in rendered_text(ax)
    other = experiments.plot_converged_fraction(result, ax=Figure().subplots())
    assert ">slow<" in rendered_text(other)


def test_a_method_keeps_its_colour(result):
    def colours(names):
        some = result.assign_coords(optimizer=names).sel(learning_rate=[0.005])
        found = []
        for plot in experiments.plot_converged_fraction, experiments.plot_mean_value:
            lines = labelled(plot(some, ax=Figure().subplots())).values()
            found.append([line.get_color() for line in lines])
        assert found[0] == found[1]
        return found[0]

    assert colours(["mine", "h-adam"]) == colours(["h_ADAM", "mine"])[::-1]
    for pair in ["lion", "h-lion"], ["adagrad", "adadelta"], ["h-sgd", "h-adagrad"]:
        assert len(set(colours(pair))) == 2


def test_selections_of_one_value_still_plot(result, ax):
    one = result.sel(optimizer="h-adam", learning_rate=0.05)
    want = experiments.converged_fraction(one)
    experiments.plot_converged_fraction(one, ax=ax)
    assert ax.collections[0].get_segments()[0][:, 1].tolist() == [
        want["low"],
        want["high"],
    ]
    for plot in (
        lambda ax: experiments.plot_converged_fraction(result, x="optimizer", ax=ax),
        lambda ax: experiments.plot_landscape(BEALE, one.isel(step=-1), ax=ax),
        lambda ax: experiments.plot_mean_value(one.isel(step=-1), ax=ax),
        lambda ax: experiments.plot_starts(one.sel(coordinate=0), ax=ax),
        lambda ax: experiments.plot_starts(one.isel(start=0), ax=ax),
    ):
        assert plot(Figure().subplots()).has_data()


def test_close_values_get_distinct_labels_and_limits_distinct_dashes(result, ax):
    close = result.assign_coords(learning_rate=[0.9995, 0.9999]).sel(optimizer="sgd")
    experiments.plot_mean_value(close, ax=ax)
    assert [label.split()[3] for label in labelled(ax)] == ["0.9995", "0.9999"]
    assert ax.get_xlim()[1] >= 500  # Though both curves end early.
    assert len({_plots._dashes(i) for i in range(9)}) == 9


def test_names_stay_plain_text(result, ax):
    named = result.assign_coords(optimizer=[r"$\oops$ a|b", "_<x>"])
    text = rendered_text(experiments.plot_converged_fraction(named, ax=ax))
    assert r"$\oops$ a|b" in text
    assert "_&lt;x&gt;" in text


def test_new_axes_leave_the_style_alone(result):
    pyplot.close(pyplot.figure())  # Settles the backend, which is part of the style.
    before = dict(mpl.rcParams)
    ax = experiments.plot_landscape(BEALE, result)
    assert pyplot.fignum_exists(ax.figure.number)
    pyplot.close(ax.figure)
    assert dict(mpl.rcParams) == before


@pytest.mark.parametrize(
    ("plot", "message"),
    [
        (
            lambda r: experiments.plot_starts(r),
            r"result.sel\(optimizer='sgd', learning",
        ),
        (lambda r: experiments.plot_heat_map(r), "dimension 'H'"),
        (lambda r: experiments.plot_mean_value(r.drop_vars("value")), "record_at"),
        (lambda r: experiments.plot_mean_value(r, {"sgd": 1}), "no cost for 'h-adam'"),
        (lambda r: experiments.plot_landscape(bowl), "must be a Landscape"),
        (
            lambda r: experiments.plot_landscape(
                experiments.Landscape(lambda p: p[0], BEALE.domain), decades=True
            ),
            "values >= 0",
        ),
    ],
)
def test_bad_input(result, plot, message):
    with pytest.raises(ValueError, match=message):
        plot(result)
