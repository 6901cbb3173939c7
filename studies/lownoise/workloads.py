"""The five workloads that judge the recipe."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats
from sklearn import datasets

from studies.lownoise import models
from studies.lownoise.models import field_error, glorot, mlp, squared_error
from studies.runner import Workload

STEPS = 1000


def image() -> Workload:
    colours = models.shrink(datasets.load_sample_image("china.jpg"), 32) / 255
    features = models.fourier_features(models.grid(32), 16, 3.0)
    return Workload(field_error, glorot(32, 32, 32, 3), STEPS, (features, colours))


def burgers_solution(points: np.ndarray, viscosity: float) -> np.ndarray:
    """The Cole–Hopf integral at rows of (x, t), by Gauss–Hermite quadrature."""
    nodes, weights = np.polynomial.hermite.hermgauss(100)
    y = np.pi * (points[:, :1] - np.sqrt(4 * viscosity * points[:, 1:]) * nodes)
    weights = weights * np.exp(-np.cos(y) / (2 * np.pi * viscosity))
    return -np.average(np.sin(y), axis=1, weights=weights, keepdims=True)


def pinn(
    viscosity: float = 0.05,
    widths: Sequence[int] = (16, 16, 16),
    network: Callable[[Any, Any], jax.Array] = mlp,
    counts: tuple[int, int, int] = (384, 64, 64),
) -> Workload:
    """A physics-informed tanh network for Burgers' equation, from u = -sin πx.

    `counts` are of the points inside, on the edge, and along a side of the test grid.
    """

    def in_domain(unit: np.ndarray) -> np.ndarray:
        return np.float32(unit * [2, 1] - [1, 0])

    line = np.linspace(0, 1, counts[1] // 2)
    sides = [(line, 0 * line), (np.arange(len(line)) % 2, line)]
    edge = in_domain(np.vstack([np.column_stack(side) for side in sides]))
    test = in_domain(models.grid(counts[2]))
    on_edge, truth = (np.float32(burgers_solution(x, viscosity)) for x in (edge, test))

    def loss(params: Any, points: Any, key: Any) -> jax.Array:
        solve = functools.partial(network, params)
        u, u_x, u_xx = models.derivatives(solve, points, [1, 0])
        u_t = models.derivatives(solve, points, [0, 1])[1]
        residual = u_t + u * u_x - viscosity * u_xx
        return jnp.mean(residual**2) + jnp.mean((solve(edge) - on_edge) ** 2)

    init = glorot(2, *widths, 1)
    inside = in_domain(stats.qmc.Halton(2, scramble=False).random(counts[0]))
    return Workload(
        loss,
        init,
        STEPS,
        inside,
        evaluate=lambda params: models.relative_error(network(params, test), truth),
        metrics=lambda params: {"training_loss": loss(params, inside, None)},
        matrices=models.find_matrices(network, init, inside),
    )


def splats() -> Workload:
    """A photograph as a sum of coloured Gaussians, each with its place and shape."""
    count = 48
    colours = models.shrink(datasets.load_sample_image("flower.jpg"), 32) / 255
    x, y = 2 * models.grid(32).T - 1
    monomials = np.column_stack([x * x, x * y, y * y, x, y, np.ones_like(x)])

    def init(key: jax.Array) -> dict[str, jax.Array]:
        draw = jax.random.uniform(key, (6, count))
        return {
            "centre": 2 * draw[:2] - 1,
            "log_width": jnp.full((2, count), -0.5 * np.log(count), draw.dtype),
            "angle": np.pi * draw[2],
            "colour": draw[3:].T / 2,
        }

    def render(params: Any, monomials: Any) -> jax.Array:
        # Each exponent is a quadratic in the pixel's place, so one product gives all.
        (x, y), (p, q) = params["centre"], jnp.exp(-2 * params["log_width"]) / 2
        cos, sin = jnp.cos(params["angle"]), jnp.sin(params["angle"])
        a, b, c = p * cos**2 + q * sin**2, (p - q) * cos * sin, p * sin**2 + q * cos**2
        u, v = a * x + b * y, b * x + c * y
        exponent = monomials @ jnp.stack([a, 2 * b, c, -2 * u, -2 * v, u * x + v * y])
        return jnp.exp(-exponent) @ params["colour"]

    return Workload(squared_error(render), init, STEPS, (monomials, colours))


def ode() -> Workload:
    """A neural ODE for predators and prey, fitted to short pieces of four orbits."""
    dt, length = 0.2, 4
    orbits = [
        integrate.odeint(
            lambda z, t: [1.5 * (1 - np.exp(z[1])), np.exp(z[0]) - 1],
            [start, 0],  # The logarithms of the populations.
            dt * np.arange(32 + length),
            rtol=1e-10,
        )
        for start in (0.3, 0.6, 0.9, 1.2)
    ]
    pieces = np.float32(
        [z[i : i + length + 1] for z in orbits for i in range(0, 32, 2)]
    )

    def follow(params: Any, z: Any) -> jax.Array:
        def runge_kutta(z: Any, _: None) -> tuple[jax.Array, jax.Array]:
            a = mlp(params, z)
            b = mlp(params, z + dt / 2 * a)
            c = mlp(params, z + dt / 2 * b)
            z += dt / 6 * (a + 2 * b + 2 * c + mlp(params, z + dt * c))
            return z, z

        return jax.lax.scan(runge_kutta, z, length=length)[1].swapaxes(0, 1)

    return Workload(
        squared_error(follow), glorot(2, 32, 2), STEPS, (pieces[:, 0], pieces[:, 1:])
    )


def table() -> Workload:
    """The network and penalty of scikit-learn's MLPRegressor, on its diabetes data."""
    x, y = map(models.standardise, datasets.load_diabetes(return_X_y=True))
    train, held_out = (x[:352], y[:352, None]), (x[352:], y[352:, None])
    error = squared_error(lambda params, x: mlp(params, x, jax.nn.relu))

    def loss(params: Any, batch: Any, key: Any) -> jax.Array:
        penalty = sum(jnp.sum(weights**2) for weights, _ in params)
        return error(params, batch, key) + 1e-4 / 352 * penalty

    return Workload(
        loss,
        glorot(10, 100, 1),
        STEPS,
        train,
        metrics=lambda params: {"held_out_error": error(params, held_out, None)},
    )


WORKLOADS = {f.__name__: f for f in (image, pinn, splats, ode, table)}
