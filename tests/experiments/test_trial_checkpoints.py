"""A trial that is interrupted, resumed, extended, or shared among processes."""

import json
import shutil
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr

from powergrad_optax import experiments
from powergrad_optax.experiments._trial.from_loss.training import Trainer
from powergrad_optax.experiments._trial.optimizers import default_schedule
from tests.experiments.common import run_in_two_processes
from tests.experiments.trials import (
    FIXTURES,
    X,
    Y,
    assert_same_trial,
    constant,
    fixture_trial,
    misfit,
    small_trial,
)


@pytest.fixture
def made(monkeypatch):
    """The runs that are made from now on."""
    runs, make = [], Trainer.make

    def record(self, job, report):
        runs.append(job)
        return make(self, job, report)

    monkeypatch.setattr(Trainer, "make", record)
    return runs


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trial")
    return folder, small_trial(checkpoint=folder)


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy")


def upgrade(folder):
    """As if another JAX had written it, for which every function traces otherwise."""
    manifest = json.loads((folder / "trial.json").read_text())
    manifest["environment"]["jax_version"] = "0.0.1"
    for evidence in manifest["evidence"].values():
        evidence["code"] = "other"
    (folder / "trial.json").write_text(json.dumps(manifest))


@pytest.fixture
def ctrl_c():
    """A shell's background jobs, such as CI's, start with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_loses_only_the_runs_in_flight(finished, tmp_path, made, monkeypatch):
    make = Trainer.make

    def interrupt(self, job, report):
        if len(made) == 9:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return make(self, job, report)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Trainer, "make", interrupt)
        small_trial(checkpoint=tmp_path, threads=1)
    kept, total = (len(list(path.glob("*.npz"))) for path in (tmp_path, finished[0]))
    assert 9 <= kept < total
    made.clear()
    assert_same_trial(small_trial(checkpoint=tmp_path), finished[1])
    assert len(made) == total - kept


def test_more_seeds_repeat_nothing(finished, folder, made):
    more = small_trial(checkpoint=folder, seeds=7)
    assert sorted(job.run[:2] for job in made) == [("final", s) for s in (5, 5, 6, 6)]
    assert more["value"][:, :5].equals(finished[1]["value"])
    assert_same_trial(more, small_trial(seeds=7))


def test_an_appended_optimizer_makes_only_its_own_runs(finished, folder, made):
    optimizers = {"sgd": optax.sgd, "adam": optax.adam, "lion": optax.lion}
    more = small_trial(checkpoint=folder, optimizers=optimizers)
    assert {job.optimizer for job in made} == {"lion"}
    assert more["value"][:2].equals(finished[1]["value"])
    with pytest.raises(ValueError, match=r"optimizers\['lion'\]"):
        small_trial(checkpoint=folder, optimizers=optimizers | {"lion": optax.sgd})


def test_a_search_that_max_runs_cut_short_goes_on(finished, tmp_path, made):
    short = small_trial(checkpoint=tmp_path, max_runs=11)
    assert short.sizes["run"] == 11
    assert "max_runs cut the search short" in experiments.summary(short)
    assert_same_trial(small_trial(checkpoint=tmp_path), finished[1])
    assert len(made) == len(set(made))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"data": (X, -Y)}, "data"),
        ({"loss": lambda *args: 2 * misfit(*args)}, "loss"),
        ({"init": lambda key: {"w": np.ones(2)}}, "init"),
        ({"evaluate": lambda p: p["w"].sum()}, "evaluate"),
        ({"metrics": lambda p: {"a": p["w"].sum()}}, "metrics"),
        (
            {"optimizers": {"sgd": optax.sgd, "adam": optax.nadam}},
            r"optimizers\['adam'\]",
        ),
        ({"optimizers": {"adam": optax.adam, "sgd": optax.sgd}}, "optimizers"),
        ({"schedule": constant}, "schedule"),
        ({"steps": 61}, "steps"),
        ({"batch_size": 4}, "batch_size"),
        ({"seed": 1}, "seed"),
        ({"learning_rate": 0.1}, "learning_rate"),
        ({"optimizers": {"sgd": optax.sgd}}, "optimizers"),
    ],
)
def test_another_trials_checkpoint_is_refused(finished, changes, words):
    with pytest.raises(ValueError, match=f"another trial.*{words}"):
        small_trial(checkpoint=finished[0], **changes)


def late(rate, steps):
    """The default schedule, until half-way."""
    usual = default_schedule(rate, steps)
    return lambda count: usual(count) * jnp.where(count < steps // 2, 1, 0.1)


def test_after_an_upgrade_three_whole_runs_are_the_evidence(finished, folder, made):
    upgrade(folder)
    before = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    assert small_trial(checkpoint=folder).identical(finished[1])
    repeated = sorted((job.optimizer, job.run.stage) for job in made)
    assert len(repeated) == 3 and {("adam", "final"), ("sgd", "final")} < set(repeated)
    for changes, name in [
        ({"optimizers": {"sgd": optax.sgd, "adam": optax.nadam}}, "adam"),
        ({"evaluate": lambda p: p["w"].sum()}, "sgd"),
        ({"schedule": late}, "sgd"),
    ]:
        with pytest.raises(ValueError, match=rf"run of '{name}'.*trust_checkpoint"):
            small_trial(checkpoint=folder, **changes)
    assert {path: path.stat().st_mtime_ns for path in folder.iterdir()} == before


def test_trust_does_not_cover_a_change_that_is_known(finished):
    for changes in {"data": (X, -Y)}, {"schedule": late}:
        with pytest.raises(ValueError, match="another trial"):
            small_trial(checkpoint=finished[0], trust_checkpoint=True, **changes)


def rewrite(folder, name, change):
    for path in folder.glob("*.npz"):
        with np.load(path) as file:
            arrays = dict(file)
        np.savez(path, **arrays | {name: change(arrays[name])})


@pytest.fixture
def first_format(tmp_path):
    return shutil.copytree(FIXTURES / "checkpoint-1", tmp_path / "first")


def test_a_checkpoint_of_format_1_resumes_and_keeps_its_files(first_format, made):
    before = {path: path.read_bytes() for path in first_format.glob("*.npz")}
    fresh = fixture_trial(None)
    total = len(made)
    resumed = fixture_trial(first_format)
    assert len(made) - total < total
    for name in "learning_rate", "value", "metrics":
        np.testing.assert_allclose(resumed[name], fresh[name], rtol=1e-3)
    assert resumed["verdict"].equals(fresh["verdict"])
    assert {path: path.read_bytes() for path in before} == before
    assert fixture_trial(first_format).identical(resumed)


@pytest.mark.parametrize(("name", "words"), [("value", "value"), ("curve", "training")])
def test_format_1_with_other_numbers_opens_only_on_trust(first_format, name, words):
    rewrite(first_format, name, lambda x: 3 * x)
    with pytest.raises(ValueError, match=f"has the {words}.*trust_checkpoint"):
        fixture_trial(first_format)
    stored = {float(np.load(x)["value"]) for x in first_format.glob("*0-tune-*rate*")}
    trusted = fixture_trial(first_format, trust_checkpoint=True)
    assert trusted["run_value"].values[0, 0] in stored


def test_a_checkpoint_of_format_2_resumes(tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint-2", tmp_path / "runs")
    saved, resumed = experiments.load(FIXTURES / "result-2.nc"), fixture_trial(folder)
    # The same timings show that no run was made anew.
    kept = ["learning_rate", "value", "verdict", "metrics", "seconds_per_step"]
    xr.testing.assert_equal(resumed[kept], saved[kept])


def test_a_changed_host_function_is_noticed(tmp_path):
    def on_host(name):
        shape = jax.ShapeDtypeStruct((), np.float32)
        return lambda p: jax.pure_callback(
            lambda w: np.abs(w[0] - host[name]), shape, p["w"]
        )

    def run():
        return small_trial(
            evaluate=on_host("evaluate"),
            metrics=lambda p: {"a": on_host("metrics")(p)},
            optimizers={"sgd": optax.sgd},
            checkpoint=tmp_path,
        )

    host = {"evaluate": 1, "metrics": 1}
    first = run()
    assert run().identical(first)
    for name, words in ("metrics", "metric 'a'"), ("evaluate", "value"):
        host[name] = 2
        with pytest.raises(ValueError, match=f"has the {words} .*made again"):
            run()


@pytest.mark.parametrize("other", [{"steps": 11}, {"train": lambda tx, seed: 2.0}])
def test_two_trials_cannot_both_claim_a_new_folder(tmp_path, other):
    """The second call begins and ends within the first run of the first."""
    same = {"steps": 10, "optimizers": {"sgd": optax.sgd}, "checkpoint": tmp_path}

    def train(tx, seed):
        experiments.trial_loop(**{"train": lambda tx, seed: 1.0} | same | other)
        kept.update({path: path.read_bytes() for path in tmp_path.iterdir()})
        return 1.0

    kept = {}
    with pytest.raises(ValueError, match="another trial is writing"):
        experiments.trial_loop(train, **same)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == kept


WORKER = """
from powergrad_optax import experiments
from tests.experiments.trials import small_trial

mesh = jax.sharding.Mesh(jax.devices(), "x")
result = small_trial(mesh=mesh, checkpoint=f"{folder}/runs-{rank}")
experiments.save(result, f"{folder}/{rank}.nc")
"""


@pytest.mark.cpu
def test_two_processes_share_the_runs_and_both_get_the_result(finished, tmp_path):
    run_in_two_processes(WORKER, tmp_path)
    total = len(list(finished[0].glob("*.npz")))
    for rank in "01":
        assert_same_trial(experiments.load(tmp_path / f"{rank}.nc"), finished[1])
        assert abs(len(list(tmp_path.glob(f"runs-{rank}/*.npz"))) - total / 2) < 1
