"""Three fits of this study's own, and the models of the other studies."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from optax.contrib import MuonDimensionNumbers as Axes
from scipy import stats
from sklearn import datasets

import powergrad_optax as pg
from studies.bias import classifier
from studies.finetune import encoder, texts, training
from studies.lownoise import models, workloads
from studies.lownoise.models import field_error, glorot, mlp
from studies.networks import workloads as networks
from studies.runner import Workload

TRANSFORMER, MINILM = "transformer", "minilm"
FITS = "helmholtz", "viscous", "burgers", "field"
NAMES = *FITS, "cnn", TRANSFORMER  # MiniLM has a training loop of its own.
CHOOSING = "helmholtz", "field", TRANSFORMER  # These chose h_muon's defaults.
FINE_TUNING = training.Settings()
# Both factors of each LoRA, and not the head.
MINILM_MATRICES = functools.partial(
    pg.matrix_axes, rules={"adapters": Axes(0, 1), "head": None}
)


def load(name: str, paths: argparse.Namespace) -> Workload:
    fits = dict(
        helmholtz=helmholtz, viscous=workloads.pinn, burgers=burgers, field=field
    )
    return fits[name]() if name in fits else networks.load(name, paths)


def helmholtz(widening: int = 1) -> Workload:
    """Δu + u = f on the square from -1 to 1, where u = sin πx · sin 3πy."""

    def solve(params: Any, points: Any) -> jax.Array:
        # The factor holds u at 0 on the edge.
        return jnp.prod(1 - points**2, axis=1, keepdims=True) * mlp(params, points)

    def truth(points: Any) -> jax.Array:
        return jnp.sin(np.pi * points[:, :1]) * jnp.sin(3 * np.pi * points[:, 1:])

    def loss(params: Any, points: Any, key: Any) -> jax.Array:
        network, factor = functools.partial(solve, params), 1 - 10 * np.pi**2
        u, _, u_xx = models.derivatives(network, points, [1, 0])
        u_yy = models.derivatives(network, points, [0, 1])[2]
        return jnp.mean(((u_xx + u_yy + u) / factor - truth(points)) ** 2)

    inside = np.float32(2 * stats.qmc.Halton(2, scramble=False).random(512) - 1)
    init, test = glorot(2, *[32 * widening] * 3, 1), 2 * models.grid(64) - 1
    return Workload(
        loss,
        init,
        1000,
        inside,
        evaluate=lambda params: models.relative_error(solve(params, test), truth(test)),
        matrices=models.find_matrices(mlp, init, inside),
    )


def burgers() -> Workload:
    """The problem of Raissi et al., with their network and their counts of points."""

    def network(params: Any, points: Any) -> jax.Array:
        return mlp(params, points * np.float32([1, 2]) - np.float32([0, 1]))

    workload = workloads.pinn(0.01 / np.pi, [20] * 8, network, (10_000, 100, 256))
    return workload._replace(steps=3000, batch_size=512)


def field(widening: int = 1) -> Workload:
    """A photograph of 128×128 pixels, of which an eighth is held out."""
    colours = models.shrink(datasets.load_sample_image("flower.jpg"), 128) / 255
    features = models.fourier_features(models.grid(128), 16, 3.0)
    order = np.random.RandomState(0).permutation(len(colours))
    held_out, seen = ((features[i], colours[i]) for i in np.split(order, [2048]))
    init = glorot(32, *[48 * widening] * 2, 3)
    return Workload(
        field_error,
        init,
        2000,
        seen,
        512,
        lambda params: field_error(params, held_out, None),
        lambda params: {"training_loss": field_error(params, seen, None)},
        models.find_matrices(mlp, init, features),
    )


@functools.cache
def minilm() -> Callable:
    """The training loop of `studies.finetune`."""
    data, (model, tokenizer) = texts.load_fortunes(), encoder.load(encoder.MINILM)
    tokens, mask = encoder.tokenize(tokenizer, data.texts, FINE_TUNING.length)
    return training.make_train(model, tokens, mask, data.labels, FINE_TUNING)


def rare_classes() -> dict[str, Workload]:
    """The classifier of `studies.bias`, for all four ratings, so that it is a matrix.

    Each gives the predicted frequency of the rarest rating, divided by the true one.
    """
    x, y = classifier.load_ratings()

    def workload(has_bias: bool, batch_size: int) -> Workload:
        inputs = x if has_bias else np.column_stack([x, np.ones_like(x[:, 0])])

        def init(key: Any) -> dict[str, jax.Array]:
            kernel = {"kernel": jnp.zeros((inputs.shape[1], 4))}
            return kernel | {"bias": jnp.zeros(4)} if has_bias else kernel

        def logits(params: Any, inputs: Any) -> jax.Array:
            return inputs @ params["kernel"] + params.get("bias", 0)

        def loss(params: Any, batch: Any, key: Any) -> jax.Array:
            z = logits(params, batch[0])
            return optax.softmax_cross_entropy_with_integer_labels(z, batch[1]).mean()

        def frequency(params: Any) -> jax.Array:
            predicted = jax.nn.softmax(logits(params, inputs))[:, classifier.POOR]
            return predicted.mean() / np.mean(y == classifier.POOR)

        # The kernel gives the outputs, and so would get Adam's step without this rule.
        matrices = models.find_matrices(logits, init, inputs, {"kernel": Axes(0, 1)})
        work = Workload(loss, init, classifier.LONG, (inputs, y), batch_size, frequency)
        return work._replace(matrices=matrices)

    return {
        f"{place}, batch of {size}": workload(place == "a bias", size)
        for place in ("a bias", "the intercept in the matrix")
        for size in classifier.BATCH_SIZES[:3]
    }
