"""Each network with its data, as the arguments of `trial`."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax
from flax import nnx

import powergrad_optax as pg
from studies.links import Factory
from studies.networks import arms, data, models
from studies.networks.data import Examples, Splits
from studies.runner import Workload


class Network(NamedTuple):
    model: Callable[[int, nnx.Rngs], nnx.Module]
    data: str
    batch_size: int
    steps: int
    trials: list[dict[str, Factory]]


NETWORKS = {
    "mlp": Network(models.mlp, "images", 64, 2000, arms.for_images()),
    "cnn": Network(models.cnn, "images", 32, 2000, arms.for_images()[:2]),
    "sigmoid": Network(models.sigmoid, "images", 64, 2000, arms.for_images()),
    "transformer": Network(models.transformer, "text", 32, 400, arms.for_text(400)),
}


def to_workload(network: Network, splits: Splits) -> Workload:
    """The validation loss tunes and judges. The test split is only recorded."""
    classes = 1 + max(int(labels.max()) for _, labels in splits)

    def score(model: Any, batch: Examples) -> tuple[jax.Array, jax.Array]:
        logits, labels = model(batch[0]), batch[1]
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
        return losses.mean(), (logits.argmax(-1) == labels).mean()

    def score_all(model: Any, examples: Examples) -> list[jax.Array]:
        def one(example: Examples) -> tuple[jax.Array, jax.Array]:
            return score(model, (example[0][None], example[1][None]))

        return [x.mean() for x in jax.lax.map(one, examples, batch_size=100)]

    def metrics(model: Any) -> dict[str, jax.Array]:
        loss, accuracy = score_all(model, splits.test)
        return {"test_loss": loss, "test_accuracy": accuracy}

    def init(key: jax.Array) -> nnx.Module:
        return network.model(classes, nnx.Rngs(key))

    shapes = nnx.eval_shape(init, jax.random.key(0))
    return Workload(
        lambda model, batch, key: score(model, batch)[0],
        init,
        network.steps,
        splits.train,
        network.batch_size,
        lambda model: score_all(model, splits.validation)[0],
        metrics,
        pg.find_matrices(lambda model, x: model(x), shapes, splits.train[0][:1]),
    )


def load(name: str, paths: argparse.Namespace) -> Workload:
    """`paths` are those that `data.read_paths` gives."""
    if NETWORKS[name].data == "images":
        return to_workload(NETWORKS[name], data.load_images(paths.fashion_mnist))
    return to_workload(NETWORKS[name], data.load_text(paths.text))
