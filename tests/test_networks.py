"""The neural-network study: its data, its protocol and a smoke test."""

import gzip
import math

import chex
import numpy as np
import optax
import pytest

from studies.networks import arms, data, models, protocol, study, tables
from studies.networks.__main__ import main
from studies.networks.tables import Run
from studies.networks.training import Trainer
from tests.core.cases import run, some_params

TEXT = "Déjà vu, all over again.\n" * 40


def idx(array):
    return (
        bytes([0, 0, 8, array.ndim])
        + np.array(array.shape, ">u4").tobytes()
        + array.tobytes()
    )


@pytest.fixture
def images(tmp_path):
    """Each class lights one row. One part is gzipped, and the other is not."""
    labels = np.arange(120, dtype=np.uint8) % 10
    pixels = np.repeat(255 * np.eye(28, dtype=np.uint8)[labels][..., None], 28, 2)
    for kind, array in ("images-idx3", pixels), ("labels-idx1", labels):
        (tmp_path / f"train-{kind}-ubyte.gz").write_bytes(gzip.compress(idx(array)))
        (tmp_path / f"t10k-{kind}-ubyte").write_bytes(idx(array[:20]))
    return tmp_path


def test_images_are_split(images):
    assert [len(y) for _, y in data.load_images(images)] == [110, 10, 20]


@pytest.mark.parametrize(
    "name", ["train-images-idx3-ubyte.gz", "t10k-labels-idx1-ubyte"]
)
@pytest.mark.parametrize("keep", [None, 0, 5, -3])
def test_missing_or_truncated_images(images, name, keep):
    if keep is None:
        (images / name).unlink()
    else:
        (images / name).write_bytes((images / name).read_bytes()[:keep])
    with pytest.raises(SystemExit, match=f"{name[:20]}.*dataset-fashion-mnist"):
        main(["train", "--workloads", "mlp", "--images", str(images)])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_text_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "a").write_bytes(gzip.compress(TEXT.encode()))
    (tmp_path / "b").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    splits = data.load_text(tmp_path / "a")
    chex.assert_trees_all_equal(splits, data.load_text(tmp_path / "b"))
    np.testing.assert_array_equal(splits.train[0][:, 1:], splits.train[1][:, :-1])


@pytest.mark.parametrize("content", [b"short", TEXT.encode("latin-1"), b"a\0" * 999])
def test_bad_text(tmp_path, content):
    (tmp_path / "text").write_bytes(content)
    with pytest.raises(data.DataError, match="dict-devil"):
        data.load_text(tmp_path / "text")


@pytest.mark.parametrize(
    ("baseline", "want"),
    [
        ("sgd", optax.sgd(0.1, 0.9, nesterov=True)),
        ("adamw", optax.adamw(0.1, weight_decay=0.01)),
        ("amsgrad", optax.amsgrad(0.1)),
    ],
)
def test_the_baselines_are_optax_s(baseline, want):
    got = arms.optimizer(baseline, "plain", 0.1)
    chex.assert_trees_all_equal(run(got, some_params())[0], run(want, some_params())[0])


@pytest.mark.parametrize("best", [-3.75, -2, -0.5])
def test_tuning_finds_the_best_rate_inside_eleven(best):
    def get(run):
        assert run.seed not in protocol.FRESH_SEEDS
        return {"validation_loss": 1 + (run.log_rate - best) ** 2}

    tuned = protocol.tune(get, Run("sgd", "plain", -2.0, 0, 100))
    assert (tuned.best.log_rate, len(tuned.curve)) == (best, 11)


def test_a_best_rate_at_the_edge_is_refused():
    with pytest.raises(ValueError, match="edge"):
        protocol.tune(lambda r: {"validation_loss": r.log_rate}, Run("", "", 0, 0, 1))


def test_steps_and_widths():
    def get(run):
        return {"validation_loss": 10 - math.log(run.steps)}

    full = Run("sgd", "plain", 0, 0, 1000)
    assert protocol.steps_to_reach(get, full, 10 - math.log(400)) == pytest.approx(400)
    assert protocol.steps_to_reach(get, full, 0) == math.inf
    curve = {-2: 4.0, -1: 1.0, 0: 1.0, 1: 4.0, 2: math.inf}
    assert protocol.working_decades(curve, 2) == (pytest.approx(2, abs=0.01), False)
    assert protocol.working_decades(curve, 5)[1]


@pytest.mark.parametrize("name", ["deep-sigmoid", "cnn", "transformer"])
def test_each_model_learns(images, name):
    (images / "text").write_text(TEXT, "utf-8")
    is_text = models.WORKLOADS[name].data == "text"
    splits = data.load_text(images / "text") if is_text else data.load_images(images)
    trainer = Trainer(models.WORKLOADS[name], splits)
    before, after = (trainer.train(Run("adamw", "H=0.5", -2, 0, n)) for n in (1, 150))
    assert after["validation_loss"] < 0.8 * before["validation_loss"]


def test_the_study_stops_resumes_and_reports(images, monkeypatch, capsys):
    monkeypatch.setitem(
        models.WORKLOADS, "mlp", models.WORKLOADS["mlp"]._replace(steps=5)
    )
    monkeypatch.setattr(arms, "BASELINES", {"sgd": arms.BASELINES["sgd"]})
    monkeypatch.setattr(study, "variants", lambda *_: ["plain", "H=0.5", "H learned"])
    out, plot = images / "out", images / "plot.png"
    flags = f"--workloads mlp --images {images} --out {out} --plot {plot}".split()
    main(["train", *flags, "--minutes", "0"])
    assert "resumes" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="Run the stage `train`"):
        main(["report", *flags])
    main(["train", *flags])
    assert len(tables.read_table(out / "mlp.csv")) >= 3 * 19
    monkeypatch.setattr(Trainer, "train", None)
    main(["train", *flags])
    main(["report", *flags])
    assert "| sgd, H learned (to 0." in capsys.readouterr().out
    assert plot.exists()
    (images / "t10k-labels-idx1-ubyte").write_bytes(idx(np.zeros(20, np.uint8)))
    with pytest.raises(SystemExit, match="results for other data"):
        main(["train", *flags])
