"""Saved results and checkpoints.

`fixtures/sweeps` holds one of each for every format version. Every release must open
them: add new ones, never rewrite them.
"""

import json
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr

import powergrad_optax as pg
from powergrad_optax import experiments
from powergrad_optax.experiments._runs import checkpoints
from powergrad_optax.experiments._sweep import chunks, saved_chunks
from tests.experiments.common import (
    BEALE,
    assert_same_runs,
    bowl,
    one_step,
    small_sweep,
)

FIXTURES = Path(__file__).parent.parent / "fixtures" / "sweeps"


def labelled_sweep():
    grid = {"learning_rate": 0.1, "momentum": [None, 0.5], "nesterov": [True]}
    starts = {"a": np.ones((2, 2), "e")}
    return experiments.sweep(
        lambda p: bowl(p["a"]), {"η-sgd": optax.sgd}, grid, starts, 3, None
    )


def whole_sweep(**options):
    def factory(learning_rate, divisor):
        return optax.adam(learning_rate / divisor)

    grid = {"learning_rate": [0.01, 0.1], "divisor": [1, 2, 3]}
    return small_sweep(optimizers={"adam": factory}, grid=grid, **options)


@pytest.mark.parametrize("make", [small_sweep, labelled_sweep])
def test_a_result_loads_back_equal(tmp_path, make):
    result = make()
    experiments.save(result, tmp_path / "a.nc")
    result.to_netcdf(tmp_path / "b.nc")
    experiments.save(experiments.load(tmp_path / "a.nc"), tmp_path / "a.nc")
    for name in "a.nc", "b.nc":
        xr.testing.assert_identical(experiments.load(tmp_path / name), result)
    assert len(list(tmp_path.iterdir())) == 2


def test_a_failed_save_keeps_the_old_file(tmp_path):
    path = tmp_path / "a.nc"
    experiments.save(small_sweep(), path)
    with pytest.raises(TypeError):
        experiments.save(small_sweep().assign_attrs(bad=object()), path)
    assert experiments.load(path).identical(small_sweep())
    assert list(tmp_path.iterdir()) == [path]


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "a.nc"
    for write, message in [
        (lambda: path.write_text("x,y"), "not a netCDF"),
        (
            lambda: path.write_bytes((FIXTURES / "result-1.nc").read_bytes()[:999]),
            "damaged",
        ),
        (lambda: xr.Dataset({"x": 1}).to_netcdf(path), "not a sweep's result"),
        (lambda: xr.Dataset(attrs={"format_version": 99}).to_netcdf(path), "Upgrade"),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            experiments.load(path)


@pytest.fixture
def computed(monkeypatch):
    """The chunks that were computed, and not read from a checkpoint."""
    found, run_rows = [], chunks.run_rows
    monkeypatch.setattr(
        chunks, "run_rows", lambda *a: found.append(a[1]) or run_rows(*a)
    )
    return found


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_result_opens(version):
    stored = experiments.load(FIXTURES / f"result-{version}.nc")
    assert_same_runs(small_sweep(), stored)
    assert stored["step_limit"].equals(small_sweep()["step_limit"])


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_stored_checkpoint_opens(tmp_path, computed, version):
    folder = shutil.copytree(FIXTURES / f"checkpoint-{version}", tmp_path / "resumed")
    stored = experiments.load(FIXTURES / "result-1.nc")
    for _ in range(2):
        assert_same_runs(small_sweep(checkpoint=folder), stored)
    assert len(computed) == 1  # The fixture lacks its last chunk.


KILLED = """
import os, signal, sys
from powergrad_optax.experiments._runs import checkpoints
from tests.experiments.common import small_sweep

save = checkpoints.np.savez
def save_or_die(file, **columns):
    if len(list(file.parent.glob("chunk-*"))) == 3:
        file.write_bytes(b"half a chunk")
        os.kill(os.getpid(), signal.SIGKILL)
    save(file, **columns)
checkpoints.np.savez = save_or_die
small_sweep(checkpoint=sys.argv[1], chunk_size=7, threads=1)
"""


def test_a_killed_sweep_resumes(tmp_path, computed):
    process = subprocess.run([sys.executable, "-c", KILLED, tmp_path], timeout=300)
    assert process.returncode == -signal.SIGKILL
    before = (tmp_path / "sweep.json").read_text()
    assert list(tmp_path.glob(".partial-*"))
    resumed = small_sweep(checkpoint=tmp_path)
    assert not list(tmp_path.glob(".partial-*"))
    assert (tmp_path / "sweep.json").read_text() == before  # Digests are repeatable.
    assert len(computed) == 8 - 3
    assert resumed.identical(small_sweep(chunk_size=7))


def test_an_interrupt_stops_the_work_and_keeps_finished_chunks(tmp_path, monkeypatch):
    def interrupt(tasks):
        yield tasks[0]
        raise KeyboardInterrupt

    # The first chunk converges at once. The second would take minutes.
    monkeypatch.setattr(chunks.futures, "as_completed", interrupt)
    arguments = (
        bowl,
        {"sgd": optax.sgd},
        {"learning_rate": [0.5, 0]},
        [[1.0]],
        2 * 10**9,
    )
    with pytest.raises(KeyboardInterrupt):
        experiments.sweep(*arguments, checkpoint=tmp_path, chunk_size=1)
    assert [path.name for path in tmp_path.glob("chunk-*")] == ["chunk-000000.npz"]


def beale(p):
    return 2 * BEALE(p)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("upgraded", [False, True])
def test_another_sweeps_folder_is_refused_and_left_alone(
    tmp_path, monkeypatch, upgraded
):
    small_sweep(checkpoint=tmp_path)
    (tmp_path / ".partial-notes.txt").write_text("mine")
    before = contents(tmp_path)
    of_objective, of_optimizer = "objective has changed", "'h-adam'. has changed"
    if upgraded:
        monkeypatch.setattr(checkpoints, "environment", lambda _: {"jax_version": "99"})
        of_objective, of_optimizer = "run of 'sgd'", "run of 'h-adam'"
    for changes, message in [
        ({"steps": 600}, "steps is 500 there and 600 here"),
        ({"target": 0.5}, "target is 0.01 there and 0.5 here"),
        ({"grid": {"learning_rate": [0.005, 0.06]}}, "learning_rate values is"),
        ({"starts": BEALE.sample(13, seed=1)}, "starts is 13 points"),
        ({"record_at": [1]}, "record_at is"),
        ({"objective": beale}, of_objective),
        (
            {"optimizers": {"sgd": optax.sgd, "h-adam": pg.h_gd}},
            of_optimizer,
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            small_sweep(checkpoint=tmp_path, **changes)
    assert small_sweep(checkpoint=tmp_path).identical(small_sweep())
    assert contents(tmp_path) == before


def test_format_2_cut_its_chunks_across_whole_numbers(tmp_path, computed):
    folder = shutil.copytree(FIXTURES / "checkpoint-2-whole", tmp_path / "resumed")
    resumed = whole_sweep(checkpoint=folder)
    assert len(computed) == 1  # The fixture lacks its last chunk.
    assert_same_runs(resumed, whole_sweep())
    assert whole_sweep(checkpoint=folder).identical(resumed)


def late(learning_rate):
    """h-Adam, until step 100."""
    rate = optax.piecewise_constant_schedule(learning_rate, {100: 0.99})
    return pg.h_adam(rate)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_stored_checkpoint_of_other_functions_is_refused(tmp_path, version):
    def beale(p):
        return 1.01 * BEALE(p)

    folder = shutil.copytree(FIXTURES / f"checkpoint-{version}", tmp_path / "copy")
    upgrade(folder)
    before = contents(folder)
    with pytest.raises(ValueError, match=r"run of 'sgd'.*trust_checkpoint"):
        small_sweep(checkpoint=folder, objective=beale)
    with pytest.raises(ValueError, match=r"run of 'h-adam'.*trust_checkpoint"):
        small_sweep(checkpoint=folder, optimizers={"sgd": optax.sgd, "h-adam": late})
    assert contents(folder) == before


def upgrade(folder):
    """As after a real upgrade, no function traces as it did."""
    manifest = json.loads((folder / "sweep.json").read_text())
    manifest.setdefault("environment", {})["jax_version"] = "0.1"
    for each in manifest.get("evidence", {}).values():
        each["code"] = "other"
    (folder / "sweep.json").write_text(json.dumps(manifest))


@pytest.mark.parametrize("upgraded", [False, True])
@pytest.mark.parametrize("way", ["closure", "jit", "loop", "args"])
def test_a_checkpoint_of_slightly_other_data_is_refused(tmp_path, way, upgraded):
    def misfit(p, data):
        return jnp.mean((p[0] - data) ** 2)

    def fit(data):
        held = jax.jit(lambda p: misfit(p, data))
        objective = {
            "closure": lambda p: misfit(p, data),
            "jit": lambda p: held(p),
            "loop": lambda p: jax.lax.fori_loop(0, 1, lambda *_: held(p), 0.0),
            "args": misfit,
        }[way]
        return one_step(objective, checkpoint=tmp_path, args=(data,) * (way == "args"))

    data = np.linspace(0, 1, 1000, dtype="f")
    first, other = fit(data), data.copy()
    other[500] = np.nextafter(other[500], 1)
    if upgraded:
        upgrade(tmp_path)
    with pytest.raises(ValueError, match=r"data of .*objective"):
        fit(other)
    np.testing.assert_array_equal(fit(data.copy()), first)


@pytest.mark.parametrize(
    ("name", "factor", "is_refused"),
    [
        ("final_value", 1.0002, False),
        ("final_value", 1.01, True),
        ("final_point", 1.01, True),
        ("steps_to_converge", 2, True),
        ("value", 1.01, True),
        ("path", 1.01, True),
    ],
)
def test_runs_must_repeat_unless_they_are_trusted(tmp_path, name, factor, is_refused):
    """As if another compiler had made them."""
    first = small_sweep(checkpoint=tmp_path)
    for path in tmp_path.glob("*.npz"):
        with np.load(path) as file:
            arrays = dict(file)
        np.savez(path, **arrays | {name: factor * arrays[name]})
    upgrade(tmp_path)
    if is_refused:
        with pytest.raises(ValueError, match=rf"has the {name} \S+, but gives \S+"):
            small_sweep(checkpoint=tmp_path)
    resumed = small_sweep(checkpoint=tmp_path, trust_checkpoint=is_refused)
    np.testing.assert_array_equal(resumed[name], factor * first[name])
    with pytest.raises(ValueError, match="steps is 500 there"):
        small_sweep(checkpoint=tmp_path, steps=600, trust_checkpoint=True)


def on_host(host):
    """Far from 0 it is a bowl about 0. The host's number matters only near there."""

    def objective(p):
        shape = jax.ShapeDtypeStruct((), p.dtype)
        bump = jax.pure_callback(
            lambda: np.float32(host["bump"]), shape, vmap_method="sequential"
        )
        return bowl(p) + jnp.where(bowl(p) < 0.01, bump, 0)

    return objective


def descend(host, rates, **options):
    sgd, grid = {"sgd": optax.sgd}, {"learning_rate": rates}
    return experiments.sweep(on_host(host), sgd, grid, [[5.0]], 60, 1e-4, **options)


def test_a_host_callbacks_change_is_noticed_late_and_in_any_cell(tmp_path, computed):
    host, rates = {"bump": 0}, [1e-4, 2e-4, 3e-4, 4e-4, 0.05]
    first = descend(host, rates, checkpoint=tmp_path, threads=1)
    assert descend(host, rates, checkpoint=tmp_path).identical(first)
    assert len(computed) == 1
    host["bump"] = 1
    with pytest.raises(ValueError, match="made again"):
        descend(host, rates, checkpoint=tmp_path)


def test_runs_that_all_diverged_prove_nothing_and_are_made_afresh(tmp_path):
    host = {"bump": np.nan}
    assert descend(host, 0.25, checkpoint=tmp_path)["outcome"] == "diverged"
    host["bump"] = 0
    trusted = descend(host, 0.25, checkpoint=tmp_path, trust_checkpoint=True)
    assert trusted["outcome"] == "diverged"
    for is_trusted in False, True:
        again = descend(host, 0.25, checkpoint=tmp_path, trust_checkpoint=is_trusted)
        assert again["outcome"] == "converged"


def test_a_run_that_diverged_must_do_so_again(tmp_path):
    host = {"bump": np.nan}
    descend(host, [1e-4, 0.25], checkpoint=tmp_path)
    host["bump"] = 0
    with pytest.raises(ValueError, match="final_value inf, but gives"):
        descend(host, [1e-4, 0.25], checkpoint=tmp_path)


@pytest.mark.parametrize("centres", [(1, 5), (1, 1)])
def test_of_two_sweeps_in_a_new_folder_only_equal_ones_go_on(
    tmp_path, monkeypatch, centres
):
    def run(centre):
        return one_step(lambda p: bowl(p - centre), checkpoint=tmp_path, threads=1)

    opened, run_rows = threading.Barrier(2), chunks.run_rows
    with monkeypatch.context() as patch, ThreadPoolExecutor(2) as pool:
        patch.setattr(chunks, "run_rows", lambda *a: [opened.wait(), run_rows(*a)][1])
        errors = [task.exception() for task in [pool.submit(run, c) for c in centres]]
    assert errors.count(None) == 3 - len(set(centres))
    for centre, error in zip(centres, errors, strict=True):
        assert "another sweep" in str(error) if error else (run(centre) == centre).all()


def test_a_piece_is_saved_again_if_another_call_tidies_it_away(tmp_path, monkeypatch):
    folder, savez = checkpoints.Folder(tmp_path, "sweep"), np.savez

    def save_and_open(*args, **arrays):
        savez(*args, **arrays)
        monkeypatch.undo()
        assert checkpoints.read_manifest(folder) is None

    monkeypatch.setattr(np, "savez", save_and_open)
    checkpoints.writer(folder, None, "cpu", settings={})("a", {"x": np.ones(1)})
    assert sorted(contents(tmp_path)) == ["a.npz", "sweep.json"]


def test_a_disk_without_links_keeps_checkpoints(tmp_path, monkeypatch, computed):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr("os.link", refuse)
    for _ in range(2):
        one_step(bowl, checkpoint=tmp_path, threads=1)
    assert len(computed) == 1


def test_a_folder_with_no_runs_takes_new_settings(tmp_path):
    shutil.copy(FIXTURES / "checkpoint-3" / "sweep.json", tmp_path)
    for _ in range(2):
        assert (one_step(bowl, checkpoint=tmp_path) == 0).all()


def test_an_address_in_a_label_is_no_setting(tmp_path, computed):
    class Rate:
        def __init__(self, rate):
            self.rate = rate

        def __call__(self, count):
            return self.rate

    def run(rates):
        grid, options = {"learning_rate": rates}, {"checkpoint": tmp_path, "threads": 1}
        experiments.sweep(bowl, {"a": optax.sgd}, grid, [[1.0]], 2, None, **options)

    first, again = ([Rate(0.1), Rate(0.2)] for _ in range(2))
    run(first)
    run(again)
    assert len(computed) == 2
    with pytest.raises(ValueError, match="has changed"):
        run(first[::-1])


def test_foreign_and_damaged_folders_are_refused(tmp_path):
    def refused(folder, message):
        with pytest.raises(ValueError, match=message):
            small_sweep(checkpoint=folder)

    (tmp_path / ".partial-notes.txt").write_text("mine")
    refused(tmp_path, "holds .partial-notes.txt")
    (tmp_path / ".partial-notes.txt").rename(tmp_path / "notes.txt")
    refused(tmp_path, "holds notes.txt")
    refused(tmp_path / "notes.txt", "is a file")
    folder = shutil.copytree(FIXTURES / "checkpoint-1", tmp_path / "copy")
    (folder / "chunk-000001.npz").write_bytes(b"PK\x03\x04")
    refused(folder, "chunk-000001.npz is damaged")
    np.savez(folder / "chunk-000001.npz", outcome=np.zeros(3))
    refused(folder, "chunk-000001.npz holds other runs")
    (folder / "sweep.json").write_text(json.dumps({"format_version": 99}))
    refused(folder, "later release")
    (folder / "sweep.json").write_text("{")
    refused(folder, "damaged")


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_saving_keeps_a_link_and_a_mode(tmp_path, mode):
    (tmp_path / "elsewhere").mkdir()
    real, link, result = tmp_path / "elsewhere/a", tmp_path / "b.nc", small_sweep()
    link.symlink_to("elsewhere/a")
    experiments.save(result, link)
    real.chmod(mode)
    for count, path in enumerate([link, real], 1):
        experiments.save(result.isel(start=slice(count)), path)
        assert link.is_symlink() and experiments.load(link).sizes["start"] == count
        assert real.stat().st_mode & 0o777 == mode
    assert list(real.parent.iterdir()) == [real]


def test_on_another_kind_of_device_saved_runs_are_made_again(tmp_path, monkeypatch):
    def refuse(*args):
        raise RuntimeError("made again")

    small_sweep(checkpoint=tmp_path)
    monkeypatch.setattr(saved_chunks, "run_rows", refuse)
    small_sweep(checkpoint=tmp_path)
    manifest = json.loads((tmp_path / "sweep.json").read_text())
    assert manifest["environment"]["device"] == jax.devices()[0].device_kind
    manifest["environment"]["device"] = "NVIDIA A100"
    (tmp_path / "sweep.json").write_text(json.dumps(manifest))
    with pytest.raises(RuntimeError, match="made again"):
        small_sweep(checkpoint=tmp_path)
