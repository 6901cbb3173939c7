"""The problems on which the recipe and its rivals were chosen. None judges them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import cbook
from sklearn import datasets

from studies.lownoise import models
from studies.lownoise.models import Workload, glorot, mlp, squared_error


def oscillator() -> Workload:
    """A physics-informed network for u'' + 2u' + 145u = 0, from u = 1 at rest."""
    times = np.linspace(0, 1, 301, dtype=np.float32)[:, None]
    truth = np.exp(-times) * (np.cos(12 * times) + np.sin(12 * times) / 12)

    def solve(params: Any, t: Any) -> jax.Array:
        return mlp(params, 2 * t - 1)

    def loss(params: Any, t: Any, key: Any) -> jax.Array:
        t = jnp.vstack([jnp.zeros((1, 1)), t])
        u, du, ddu = models.derivatives(lambda t: solve(params, t), t, 1)
        residual = (ddu + 2 * du + 145 * u)[1:] / 145
        return jnp.mean(residual**2) + 0.1 * ((u[0, 0] - 1) ** 2 + du[0, 0] ** 2 / 145)

    return Workload(
        loss,
        glorot(1, 16, 16, 16, 1),
        np.linspace(0, 1, 63, dtype=np.float32)[:, None],
        lambda params: models.relative_error(solve(params, times), truth),
    )


def surrogate() -> Workload:
    """A tanh network for a smooth function of two variables."""
    x = np.float32(np.random.RandomState(0).uniform(-1, 1, (256, 2)))
    y = np.sin(4 * x[:, :1] + 2 * x[:, 1:] ** 2) * np.cos(3 * x[:, 1:])
    return Workload(squared_error(mlp), glorot(2, 16, 16, 16, 1), (x, y))


def terrain() -> Workload:
    """Fourier features and ReLUs for the heights of a real landscape."""
    heights = np.float32(cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"])
    x = models.fourier_features(models.grid(20), 8, 1.5)
    return Workload(
        squared_error(lambda params, x: mlp(params, x, jax.nn.relu)),
        glorot(16, 16, 16, 1),
        (x, models.standardise(models.shrink(heights, 20))),
    )


def signal() -> Workload:
    """A SIREN for a stretch of an electroencephalogram."""
    path = cbook.get_sample_data("eeg.dat", asfileobj=False)
    y = models.standardise(np.fromfile(path).reshape(-1, 4)[:192, :1])
    return Workload(
        squared_error(lambda params, x: mlp(params, x, lambda z: jnp.sin(30 * z))),
        models.siren(1, 12, 12, 1),
        (np.linspace(-1, 1, len(y), dtype=np.float32)[:, None], y),
    )


def autoencoder() -> Workload:
    """A tanh autoencoder of the chemistry of 178 wines."""
    x = models.standardise(datasets.load_wine().data)
    return Workload(squared_error(mlp), glorot(13, 24, 6, 24, 13), (x, x))


DEVELOPMENT = {
    f.__name__: f for f in (oscillator, surrogate, terrain, signal, autoencoder)
}
# Each round was chosen after seeing the one before. The last has new and more seeds.
ROUNDS = {
    1: [
        "adam b1=0.9 b2=0.999",
        "H=0.5 > adam b1=0.9 b2=0.999",
        "clip=0.01 > adam b1=0.9 b2=0.999",
        "adam b1=0.9 b2=0.99",
        "H=0.5 > adam b1=0.9 b2=0.99",
        "clip=0.01 > adam b1=0.9 b2=0.99",
        "adam b1=0.9 b2=0.9",
        "H=0.5 > adam b1=0.9 b2=0.9",
        "adam b1=0.97 b2=0.99",
        "H=0.5 > adam b1=0.97 b2=0.99",
        "clip=0.01 > adam b1=0.97 b2=0.99",
        "nadam b1=0.9 b2=0.99",
        "H=0.5 > nadam b1=0.9 b2=0.99",
        "clip=0.01 > nadam b1=0.9 b2=0.99",
        "nadam b1=0.97 b2=0.99",
        "H=0.5 > nadam b1=0.97 b2=0.99",
        "clip=0.01 > nadam b1=0.97 b2=0.99",
        "nadam b1=0.99 b2=0.99",
        "H=0.5 > nadam b1=0.99 b2=0.99",
        "clip=0.01 > nadam b1=0.99 b2=0.99",
        "H=0.5 > nag b1=0.99",
        "H=0.5 > amsgrad b1=0.97 b2=0.99",
        "nag b1=0.97 > H=0.25",
        "muon b1=0.95",
        "H=0.5 > muon b1=0.95",
    ],
    2: [
        "adam b1=0.95 b2=0.95",
        "adam b1=0.97 b2=0.9",
        "H=0.75 > adam b1=0.95 b2=0.95",
        "H=0.5 > adam b1=0.95 b2=0.95",
        "H=0.25 > adam b1=0.95 b2=0.95",
        "H=1.25 > adam b1=0.95 b2=0.95",
        "H=0.75 > adam b1=0.97 b2=0.9",
        "H=0.75 > adam b1=0.9 b2=0.99",
        "H0=0.3 > adam b1=0.95 b2=0.95",
        "H1=0.3 > adam b1=0.95 b2=0.95",
        "adam b1=0.95 b2=0.95 > H=0.5",
        "adam b1=0.95 b2=0.95 > H=1.5",
        "H=1 > rms b2=0.95 > nag b1=0.98",
        "H=0.7 > rms b2=0.95 > nag b1=0.98",
        "H=0.75 > muon b1=0.95",
    ],
    3: [
        "adam b1=0.9 b2=0.999",
        "adam b1=0.95 b2=0.95",
        "clip=0.1 > adam b1=0.95 b2=0.95",
        "clip=0.01 > adam b1=0.95 b2=0.95",
        "H=0.75 > adam b1=0.95 b2=0.95",
        "H0=0.5 > adam b1=0.95 b2=0.95",
        "H=0.75 > adam b1=0.9 b2=0.99",
        "H=0.5 > adam b1=0.9 b2=0.99",
    ],
}
