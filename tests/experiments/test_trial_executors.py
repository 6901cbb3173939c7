"""`trial_loop` with its runs side by side: in threads, in processes and on Dask."""

import contextlib
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import distributed
import jax
import pytest

from tests.experiments.loops import bowl, loop, watched
from tests.experiments.trials import assert_same_trial


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            local_directory=tmp_path_factory.mktemp("dask"),
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client.get_executor()


@pytest.fixture(params=["threads", "dask"])
def executor(request):
    with ThreadPoolExecutor(2) as pool:
        yield pool if request.param == "threads" else request.getfixturevalue("dask")


pytestmark = pytest.mark.xdist_group("dask")


def test_an_error_keeps_the_runs_in_flight_and_is_not_replayed(executor, tmp_path):
    def train(tx, seed):
        (tmp_path / f"began-{tx}-{seed}-{time.time_ns()}").touch()
        if tx == (2, 1e-3) and not (tmp_path / "mended").exists():
            while len(list(tmp_path.glob("began-*"))) < 2:
                time.sleep(0.01)
            raise OSError("The data is not there yet.")
        time.sleep(0.5 * (not (tmp_path / "mended").exists()))
        return bowl(tx, seed)

    with pytest.raises(OSError) as kept:  # Dask forgets an error that nobody holds.
        loop(train, executor=executor, checkpoint=tmp_path / "runs")
    (tmp_path / "mended").touch()
    options = {"checkpoint": tmp_path / "runs", "trust_checkpoint": True}
    result = loop(train, executor=executor, **options)
    assert_same_trial(result, loop())
    assert len(list(tmp_path.glob("began-*"))) == result["run_rate"].count() + 1
    assert "at the rate 0.001" in kept.value.__notes__[0]


def test_an_error_cancels_the_runs_that_have_not_begun(tmp_path):
    calls = []

    def train(tx, seed):
        time.sleep(0.2)
        return 1 / (len(calls) - 1)

    with pytest.raises(ZeroDivisionError), ThreadPoolExecutor(1) as pool:
        loop(watched(calls, train), executor=pool, checkpoint=tmp_path)
    assert len(calls) == 2 and len(list(tmp_path.glob("*.npz"))) == 1


@contextlib.contextmanager
def seed_offset(value):
    """JAX has no `with` block for this setting."""
    jax.config.update("jax_random_seed_offset", value)
    try:
        yield
    finally:
        jax.config.update("jax_random_seed_offset", 0)


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        (seed_offset, 7),
        (jax.default_prng_impl, "rbg"),
        (jax.threefry_partitionable, False),
        (jax.enable_x64, True),
    ],
    ids=["offset", "generator", "threefry", "x64"],
)
def test_workers_get_the_callers_settings(executor, setting, value):
    def train(tx, seed):
        return bowl(tx, seed) + float(jax.random.uniform(jax.random.key(seed), (3,))[2])

    brief = {"seeds": 2, "max_runs": 7}
    with setting(value):
        expected = loop(train, **brief)
        assert_same_trial(loop(train, executor=executor, **brief), expected)
    assert not expected["run_value"].equals(loop(train, **brief)["run_value"])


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


def test_dask_survives_a_killed_worker(dask, tmp_path):
    expected, marker = loop(), tmp_path / "killed"
    fatal = expected["run_seed"].values[0, 10]

    def train(tx, seed):
        if seed == fatal and tx[0] == 2 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return bowl(tx, seed)

    result = loop(train, executor=dask, checkpoint=tmp_path / "a")
    assert marker.exists()
    assert_same_trial(result, expected)


@pytest.mark.cpu
def test_threads_get_the_default_device_and_other_processes_keep_theirs(executor):
    def train(tx, seed):
        return bowl(tx, seed), {"device": jax.numpy.zeros(1).device.id}

    with jax.default_device(jax.devices()[3]):
        result = loop(train, executor=executor, seeds=2, max_runs=7)
    assert (result["metrics"] == 3 * isinstance(executor, ThreadPoolExecutor)).all()
