"""`trial_loop`: what it passes to a loop, its progress and its checkpoints."""

import gc
import itertools
import math
import pickle
import sys
import threading
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from powergrad_optax import experiments
from powergrad_optax.experiments._runs import progress
from powergrad_optax.experiments._trial import optimizers
from tests.experiments.loops import arm, bowl, loop, watched
from tests.experiments.trials import assert_same_trial


def test_the_result_holds_exactly_the_runs_that_were_made():
    calls, threads = [], set()

    def train(tx, seed):
        threads.add(threading.current_thread())
        return bowl(tx, seed), {"rate": tx[1], "is_odd": np.bool_(seed % 2)}

    result = loop(watched(calls, train), learning_rate={"b": 0.1}, seed=3)
    assert threads == {threading.current_thread()}
    assert {tuple(map(type, call)) for call in calls} == {(int, float, int)}
    words = [np.random.SeedSequence(3, spawn_key=(1, i)) for i in range(5)]
    seeds = [int(x.generate_state(3)[0]) % 2**31 for x in words]
    for name, level, first in ("a", 2, 1e-3), ("b", 1, 0.1):
        one, rate = result.sel(optimizer=name), result["learning_rate"].loc[name].item()
        runs = one[["run_rate", "run_seed", "run_value"]].dropna("run").to_dataarray()
        made = [(r, s, bowl((x, r), s)) for x, r, s in calls if x == level]
        np.testing.assert_array_equal(runs.T, np.nan_to_num(made, nan=np.inf))
        assert made[0][0] == first and 0.01 < rate < 0.04
        assert list(one["value"].values) == [bowl((level, rate), s) for s in seeds]
        assert one["metrics"].values.tolist() == [[rate, s % 2] for s in seeds]
        assert one["tuning_value"].count() == len(made) - 5
    assert result.attrs["recommended"] == "b"
    assert result["effect_low"][1] < 0.5 < result["effect_high"][1] < 0.6
    assert "training_loss" not in result


def test_maximize_keeps_the_users_sign():
    def train(tx, seed):
        if tx[1] >= 0.1:
            raise FloatingPointError("overflow")
        return -bowl(tx, seed)

    result = loop(train, maximize=True)
    assert list(result["verdict"].values) == ["baseline", "better"]
    assert result["effect_low"][1] < 1 < result["effect_high"][1]
    assert result["run_value"].min() == -np.inf and result["value"].max() < 0
    assert "overflow" in experiments.summary(result)


@pytest.mark.parametrize(
    ("train", "words"),
    [
        (lambda tx, seed: seed % 7, "does not use tx"),
        (lambda tx, seed: 9 - 1 / (1 + math.log10(tx[1]) ** 2), None),
        (lambda tx, seed: 0.5 + 0.4 * tx[1] / (0.01 + tx[1]), "needs maximize=True"),
        (lambda tx, seed: round(0.2 + tx[1] / (1 + tx[1]), 3), "needs maximize=True"),
        (lambda tx, seed: math.nan, "diverged at every rate"),
    ],
)
def test_a_loop_that_learns_nothing_gets_no_advice(train, words):
    result = loop(train)
    assert result.attrs["withheld"] == bool(words)
    assert (words or "Keep") in " ".join(experiments.summary(result).split())


def test_max_runs_does_not_turn_an_untrained_model_into_advice():
    result = loop(lambda tx, seed: 0.2 + tx[1], max_runs=10)
    assert result.attrs["withheld"]
    assert "needs maximize=True" in " ".join(experiments.summary(result).split())


def test_no_optimizer_of_a_real_loop_is_kept_alive():
    alive = weakref.WeakSet()

    def train(tx, seed):
        alive.add(tx.update)
        w = jax.random.normal(jax.random.key(seed), (2,))
        updates, _ = jax.jit(tx.update)(w, tx.init(w))
        return jnp.sum((w + updates) ** 2)

    result = experiments.trial_loop(
        train, 1, optimizers={"sgd": optax.sgd}, learning_rate=1, seeds=2, max_runs=9
    )
    gc.collect()
    assert result["value"].max() < 0.5 and not alive


@pytest.mark.parametrize("factory", [None, optax.sgd])
def test_rivals_are_appended_and_any_executor_can_pickle_them(factory):
    plain, more = (optimizers.read_entries(factory, x) for x in (False, True))
    rivals = ["adam, b1=b2=0.95", "nadam, normalised"]
    assert list(more) == [*plain, *(["sgd, normalised"] if factory else rivals)]
    tx = pickle.loads(pickle.dumps(list(more.values())[-1].factory))(learning_rate=1.0)
    steps = [
        tx.update(scale * jnp.array([3.0, 4.0]), tx.init(jnp.zeros(2)))[0]
        for scale in (0, 1e-12, 1e6)
    ]
    np.testing.assert_array_equal(steps[0], 0)
    np.testing.assert_allclose(steps[1], steps[2], rtol=1e-5)


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_an_interrupted_trial_loses_only_the_run_in_flight(error, tmp_path):
    calls, later = [], []

    def train(tx, seed):
        if len(calls) == 20:
            raise error
        return bowl(tx, seed)

    with pytest.raises(error) as caught:
        loop(watched(calls, train), checkpoint=tmp_path)
    if error is OSError:
        [note], (level, rate, seed) = caught.value.__notes__, calls[-1]
        assert f"'{'ba'[level - 1]}' at the rate {rate} with the seed {seed}" in note
        assert "NaN" in note
    result = loop(watched(later), checkpoint=tmp_path)
    assert sorted(level for level, *_ in later[:2]) == [1, 2]  # Each is repeated,
    assert later[2] in calls  # and then a third score.
    assert set(calls) & set(later[3:]) == {calls[-1]}
    assert_same_trial(result, loop())


def test_a_checkpoint_takes_more_seeds_and_optimizers(tmp_path):
    first, calls = loop(checkpoint=tmp_path), []
    more = {"optimizers": {"a": arm(2), "b": arm(1), "c": arm(3)}, "seeds": 6}
    result = loop(watched(calls), checkpoint=tmp_path, trust_checkpoint=True, **more)
    assert [level for level, *_ in calls if level != 3] == [2, 1]
    assert result["value"][:2, :5].equals(first["value"])
    assert_same_trial(result, loop(**more))


@pytest.mark.parametrize(
    "changes",
    [
        {"seed": 1},
        {"maximize": True},
        {"learning_rate": 0.1},
        {"optimizers": {"b": arm(1), "a": arm(2)}},
    ],
)
def test_another_loops_checkpoint_is_refused(changes, tmp_path):
    loop(checkpoint=tmp_path, max_runs=10)
    with pytest.raises(ValueError, match=f"another trial: {next(iter(changes))}"):
        loop(checkpoint=tmp_path, **changes)


def with_metric(factor):
    return lambda tx, seed: (bowl(tx, seed), {"size": factor * tx[1]})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"train": lambda tx, seed: 1.01 * bowl(tx, seed)}, "'a' has the value"),
        ({"train": lambda tx, seed: math.nan}, "but gives inf"),
        ({"train": with_metric(2)}, "has the metric 'size'"),
        ({"train": bowl}, "'size' .* but gives nan"),
        ({"optimizers": {"a": arm(2), "b": arm(3)}}, "'b' has the value"),
        ({"schedule": lambda rate, steps: 2 * rate}, "'a' has the value"),
    ],
)
def test_a_changed_loop_opens_its_checkpoint_only_on_trust(changes, words, tmp_path):
    first = loop(with_metric(1), checkpoint=tmp_path)
    (tmp_path / ".partial-notes.txt").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    changes = {"train": with_metric(1), "checkpoint": tmp_path} | changes
    with pytest.raises(ValueError, match=f"{words}.*trust_checkpoint=True"):
        loop(**changes)
    assert loop(**changes, trust_checkpoint=True).identical(first)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_metric_that_never_repeats_stands_as_it_was_saved(tmp_path):
    clock = itertools.count(1)

    def timed(factor=1, size=1):
        def train(tx, seed):
            return factor * bowl(tx, seed), {"seconds": next(clock), "size": size}

        return loop(train, checkpoint=tmp_path)

    first = timed()
    assert timed().identical(first)
    with pytest.raises(ValueError, match="has the metric 'size'"):
        timed(size=2)
    with pytest.raises(ValueError, match="has the value"):
        timed(factor=1.1)
    with pytest.raises(ValueError, match="has the metric 'new' nan"):
        names = "new", "seconds"
        loop(
            lambda *x: (bowl(*x), {"size": 1} | dict.fromkeys(names, next(clock))),
            checkpoint=tmp_path,
        )


@pytest.mark.parametrize("names", ["a", "ab", "abcd"])
def test_a_changed_loop_is_seen_though_its_best_accuracy_is_the_same(names, tmp_path):
    def accuracy(width):
        return lambda tx, seed: round(
            min(1, 0.3 + width / (1 + math.log10(tx[1] / 0.02) ** 2)), 2
        )

    options = {
        "optimizers": dict.fromkeys(names, arm(1)),
        "maximize": True,
        "checkpoint": tmp_path,
    }
    first, calls = loop(accuracy(1), **options), []
    assert (first["value"] == 1).all()
    assert loop(watched(calls, accuracy(1)), **options).identical(first)
    assert len(calls) == len(names) + 2
    with pytest.raises(ValueError, match="has the value"):
        loop(accuracy(2), **options)


def test_an_optimizer_with_no_finite_run_starts_afresh(tmp_path):
    loop(
        lambda tx, seed: bowl(tx, seed) if tx[0] == 2 else math.nan, checkpoint=tmp_path
    )
    calls = []
    assert_same_trial(loop(watched(calls), checkpoint=tmp_path), loop())
    assert [level for level, *_ in calls].count(2) == 3  # Three scores are checked.
    assert_same_trial(loop(checkpoint=tmp_path, trust_checkpoint=True), loop())


@pytest.mark.parametrize("maximize", [False, True])
def test_an_infinitely_good_score_is_refused(maximize):
    with pytest.raises(ValueError, match="perfect fit"):
        loop(lambda tx, seed: math.inf if maximize else -math.inf, maximize=maximize)


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (None, "got NoneType"),
        ("0.5", "got str"),
        (1j, "got complex"),
        (True, "got a bool"),
        (np.ones(3), r"of shape \(3,\)"),
        (np.ma.masked, "one real number"),
        ({"loss": 1.0}, "got dict"),
        ((1.0, 2.0), "second value is a float"),
        ((1.0, {"a": [1]}), "the metric 'a'"),
    ],
)
def test_a_score_that_is_no_real_number_stops_the_first_run(answer, words):
    calls = []
    with pytest.raises(TypeError, match=words):
        loop(watched(calls, lambda tx, seed: answer))
    assert len(calls) == 1


def test_bad_arguments():
    with pytest.raises(TypeError, match="train must be a function"):
        loop(None)
    with pytest.raises(TypeError, match="get_executor"):
        loop(executor="threads")
    with pytest.raises(TypeError, match="schedule=lambda rate, steps"):
        loop(schedule=optax.constant_schedule(0.1))
    with pytest.raises(ValueError, match="seeds"):
        loop(seeds=10**9)
    with pytest.raises(TypeError, match="trust_checkpoint must be True or False"):
        loop(trust_checkpoint="no")


def test_in_a_file_progress_is_a_line_for_each_run(capsys, monkeypatch):
    loop()
    loop(progress=False)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress.time, "monotonic", itertools.count(0, 60).__next__)
    result = loop()
    lines, total = capsys.readouterr().err.split("\n")[:-1], result["run_rate"].count()
    value = f"{result['run_value'].values[0, 0]:.6g}"
    first = f"Run 1 of about 38: 'a' at the rate 0.001 gave {value}; 37:00 left."
    assert len(lines) == total and lines[0] == first
    assert lines[-1].endswith("00:00 left.")


def test_quick_runs_do_not_flood_a_file(capsys, monkeypatch):
    for show, want in (None, [2, 4, 8, 16, 32, 64, 124, 184]), (True, range(1, 200)):
        monkeypatch.setattr(progress.time, "monotonic", itertools.count().__next__)
        with progress.run_counter(show) as count:
            for left in range(199, 0, -1):  # A run takes a second.
                count("", left)
        lines = capsys.readouterr().err.splitlines()
        assert [int(line.split()[1]) for line in lines] == list(want)


def test_in_a_terminal_progress_is_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    loop(progress=True)
    shown = capsys.readouterr().err
    assert " runs/s]" in shown and "gave" not in shown


def test_a_finished_checkpoint_is_only_read_even_by_another_release(tmp_path):
    loop(checkpoint=tmp_path)
    manifest = tmp_path / "trial.json"
    manifest.write_text(manifest.read_text().replace(jax.__version__, "0.0.1"))
    times = {path: path.stat().st_mtime_ns for path in [tmp_path, *tmp_path.iterdir()]}
    loop(checkpoint=tmp_path)
    assert {path: path.stat().st_mtime_ns for path in times} == times


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, eqx.filter_jit])
def test_a_failed_check_of_equinox_is_a_divergence(wrap):
    check = wrap(lambda x: eqx.error_if(x, x > 0.05, "Too stiff."))
    result = loop(lambda tx, seed: 0 * check(jnp.array(tx[1])) + bowl(tx, seed))
    assert list(result["stopped_by"].values) == ["Too stiff."] * 2
    assert np.isfinite(result["value"]).all()


@pytest.mark.parametrize("clears", [True, False])
def test_equinox_keeps_each_runs_program_unless_its_caches_are_cleared(clears):
    programs = []

    def train(tx, seed):
        updates, _ = eqx.filter_jit(tx.update)(np.float32([1]), tx.init(np.ones(1)))
        if clears:
            eqx.clear_caches()
        gc.collect()
        programs.append(len(jax.devices()[0].client.live_executables()))
        return (1 + updates[0]) ** 2

    experiments.trial_loop(train, 1, optimizers={"a": optax.sgd}, seeds=2, max_runs=7)
    assert programs[-1] - programs[1] == (0 if clears else 5)
