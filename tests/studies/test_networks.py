"""The study of networks: its data, its models and a smoke test."""

import gzip

import chex
import jax
import numpy as np
import optax
import pytest
from flax import nnx

import powergrad_optax as pg
from studies import runner
from studies.files import DataError
from studies.networks import arms, data, models, workloads
from studies.networks.__main__ import main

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
        main(["mlp", "--fashion-mnist", str(images)])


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
    with pytest.raises(DataError, match="dict-devil"):
        data.load_text(tmp_path / "text")


@pytest.mark.parametrize("name", workloads.NETWORKS)
def test_each_model_fits_its_data(images, name):
    (images / "text").write_text(TEXT, "utf-8")
    network = workloads.NETWORKS[name]
    is_text = network.data == "text"
    splits = data.load_text(images / "text") if is_text else data.load_images(images)
    given = workloads.to_workload(network, splits)
    loss = jax.eval_shape(
        lambda key: given.loss(given.init(key), splits.test, key),
        jax.random.key(0),
    )
    assert loss.shape == ()


@pytest.mark.parametrize("peak", [0.001, 0.5])
def test_the_transformer_s_weight_decay_ignores_the_rate(peak):
    weights, none = np.ones(1, np.float32), np.zeros(1, np.float32)
    against_adamw, against_muon = arms.for_text(100)
    for factory in (against_adamw | against_muon).values():
        tx = factory(optax.constant_schedule(peak))
        update, _ = tx.update(none, tx.init(weights), weights)
        np.testing.assert_allclose(update, -arms.SHRINK, rtol=1e-6)


def test_muon_takes_the_blocks_matrices_and_nothing_else():
    model = nnx.eval_shape(lambda: models.transformer(30, nnx.Rngs(0)))
    params = nnx.to_pure_dict(nnx.state(model))
    shapes = []
    for leaf, axes in zip(
        jax.tree.leaves(params),
        jax.tree.structure(params).flatten_up_to(pg.matrix_axes(params)),
        strict=True,
    ):
        if axes:
            shapes.append([np.take(leaf.shape, side).prod() for side in axes])
    assert shapes == 2 * (4 * [[64, 64]] + [[64, 256], [256, 64]])


def test_the_study_trains_and_reports(images, monkeypatch, capsys):
    mlp = workloads.NETWORKS["mlp"]
    short = mlp._replace(steps=10, batch_size=8, trials=mlp.trials[-1:])
    monkeypatch.setitem(workloads.NETWORKS, "mlp", short)
    flags = [
        f"--{x}={images}" for x in ("fashion-mnist", "results", "checkpoints", "images")
    ]
    with pytest.raises(SystemExit, match="Run the other parts first"):
        main(["report", *flags])
    main(["mlp", "report", "--threads=1", *flags])
    plain, power = runner.Study(images, images, images).read("mlp")
    assert max(plain["value"], power["value"]) < np.log(10) / 2  # Half of a guess's.
    assert f"| amsgrad | {plain['value']:.3f} |" in capsys.readouterr().out
