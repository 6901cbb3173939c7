"""`trial_loop`: what it passes to a loop, its checkpoints, and its executors."""

import gc
import math
import os
import pickle
import signal
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import distributed
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from powergrad_optax import experiments
from powergrad_optax.experiments._trial import optimizers
from tests.experiments.trials import assert_same_trial

resumes = pytest.mark.filterwarnings("ignore:The runs in the checkpoint .* on trust")


def arm(level):
    return lambda learning_rate: (level, learning_rate)


def bowl(tx, seed):
    level, rate = tx
    noise = np.random.default_rng([seed, level]).lognormal(0, 0.05)
    return level * (1 + math.log10(rate / 0.02) ** 2) * noise if rate < 0.5 else np.nan


def loop(train=bowl, **changes):
    """On made-up optimizers, of which the second is twice as good."""
    arguments = {
        "optimizers": {"a": arm(2), "b": arm(1)},
        "schedule": lambda rate, steps: rate,
    }
    return experiments.trial_loop(train, 100, **arguments | changes)


def watched(calls, train=bowl):
    def watch(tx, seed):
        calls.append((*tx, seed))
        return train(tx, seed)

    return watch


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
        runs = one[["run_rate", "run_seed", "run_value"]].dropna("run").to_array()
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
@resumes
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
    assert set(calls) & set(later) == {calls[-1]}
    assert "19 of the runs came from the checkpoint" in experiments.summary(result)
    assert_same_trial(result.assign_attrs(trusted_runs=0), loop())


def test_a_checkpoint_takes_more_seeds_and_optimizers(tmp_path):
    first, calls = loop(checkpoint=tmp_path), []
    more = {"optimizers": {"a": arm(2), "b": arm(1), "c": arm(3)}, "seeds": 6}
    with pytest.warns(UserWarning, match="taken on trust"):
        result = loop(watched(calls), checkpoint=tmp_path, **more)
    assert [level for level, *_ in calls if level != 3] == [2, 1]
    assert result.attrs["trusted_runs"] == first["run_rate"].count()
    assert_same_trial(result.assign_attrs(trusted_runs=0), loop(**more))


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


def test_the_bar_counts_runs(capsys):
    loop(progress=True)
    assert "0/38 [00:00<?, ? runs/s]" in capsys.readouterr().err


def test_all_runs_that_the_method_allows_are_in_flight():
    expected = loop()
    first_seed = expected["run_seed"].values[0, 0]
    final_seeds = set(expected["run_seed"][0].dropna("run").values[-5:])
    firsts, finals = threading.Barrier(4, timeout=60), threading.Barrier(10, timeout=60)

    def train(tx, seed):
        if seed == first_seed and tx[1] in (1e-3, 1e-4):
            firsts.wait()
        if seed in final_seeds:
            finals.wait()  # One optimizer waits here, and the other must go on.
        return bowl(tx, seed)

    with ThreadPoolExecutor(10) as executor:
        assert_same_trial(loop(train, executor=executor), expected)


def test_dask_survives_a_killed_worker(tmp_path):
    expected, marker = loop(), tmp_path / "killed"
    fatal = expected["run_seed"].values[0, 10]

    def train(tx, seed):
        if seed == fatal and tx[0] == 2 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return bowl(tx, seed)

    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            local_directory=tmp_path,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = loop(train, executor=client.get_executor(), checkpoint=tmp_path / "a")
    assert marker.exists()
    assert_same_trial(result, expected)
