"""Five equations, each scored by its relative error from a reference solution.

A step takes 256 of 65,536 points inside the domain. A quarter of them, moved to the
start or to the walls, hold the conditions there.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from studies.equations import network, solutions
from studies.equations.network import derivatives
from studies.lownoise import models
from studies.matrices.workloads import helmholtz
from studies.networks import workloads as networks
from studies.runner import Workload

STEPS, BATCH_SIZE, WIDTH = 3000, 256, 32


def burgers(width: int = WIDTH) -> Workload:
    def residual(solve: Callable, points: jax.Array) -> jax.Array:
        u, u_x, u_xx = derivatives(solve, points, 0, 2)
        u_t = derivatives(solve, points, 1, 1)[1]
        return u_t + u * u_x - solutions.BURGERS_VISCOSITY * u_xx

    truth = solutions.cole_hopf()
    return _on_a_circle(residual, lambda x: -jnp.sin(np.pi * x), 1, truth, width)


def allen_cahn(width: int = WIDTH) -> Workload:
    def residual(solve: Callable, points: jax.Array) -> jax.Array:
        u, _, u_xx = derivatives(solve, points, 0, 2)
        return derivatives(solve, points, 1, 1)[1] - 1e-4 * u_xx + 5 * u**3 - 5 * u

    truth = solutions.allen_cahn()
    return _on_a_circle(residual, lambda x: x**2 * jnp.cos(np.pi * x), 1, truth, width)


def kdv(width: int = WIDTH) -> Workload:
    def residual(solve: Callable, points: jax.Array) -> jax.Array:
        u, u_x, _, u_xxx = derivatives(solve, points, 0, 3)
        u_t = derivatives(solve, points, 1, 1)[1]
        return u_t + u * u_x + solutions.KDV_DISPERSION * u_xxx

    end, truth = solutions.KDV_END, solutions.kdv()
    return _on_a_circle(residual, lambda x: jnp.cos(np.pi * x), end, truth, width)


def _on_a_circle(
    residual: Callable, start: Callable, end: float, truth: np.ndarray, width: int
) -> Workload:
    """The network sees x only through its sine and cosine, so it is periodic."""

    def solve(params: Any, points: jax.Array) -> jax.Array:
        angle, t = np.pi * points[0], points[1]
        return network.apply(params, jnp.stack([jnp.cos(angle), jnp.sin(angle), t]))

    def loss(solve: Callable, points: jax.Array) -> jax.Array:
        first = _some(points).at[1].set(0)
        misfit = solve(first) - start(first[0])
        return jnp.mean(residual(solve, points) ** 2) + 100 * jnp.mean(misfit**2)

    init, test = network.make_init(3, width, 1, 1), solutions.space_time(end)
    return _workload(solve, loss, init, test, truth)


def wave(width: int = WIDTH) -> Workload:
    """u_tt = 4 u_xx for a string of length 1, which starts at rest in two modes."""

    def solve(params: Any, points: jax.Array) -> jax.Array:
        return 4 * points[0] * (1 - points[0]) * network.apply(params, points)

    def loss(solve: Callable, points: jax.Array) -> jax.Array:
        u_xx, u_tt = (derivatives(solve, points, axis, 2)[2] for axis in (0, 1))
        first = _some(points).at[1].set(0)
        u, u_t = derivatives(solve, first, 1, 1)
        start = jnp.sin(np.pi * first[0]) + jnp.sin(4 * np.pi * first[0]) / 2
        misfit = jnp.mean((u - start) ** 2 + (u_t / 10) ** 2)
        return jnp.mean(((u_tt - 4 * u_xx) / 100) ** 2) + misfit

    init, test = network.make_init(2, width, 1, 5), (solutions.square() + 1) / 2
    return _workload(solve, loss, init, test, solutions.wave(test))


def cavity(width: int = WIDTH) -> Workload:
    """Steady Navier–Stokes flow. The network gives both velocities and the pressure."""

    def loss(solve: Callable, points: jax.Array) -> jax.Array:
        (f, f_x, f_xx), (_, f_y, f_yy) = (
            derivatives(solve, points, axis, 2) for axis in (0, 1)
        )
        friction = solutions.CAVITY_VISCOSITY * (f_xx + f_yy)
        momentum = (f[0] * f_x + f[1] * f_y - friction)[:2] + jnp.stack(
            [f_x[2], f_y[2]]
        )
        inside = jnp.sum(momentum**2, axis=0) + (f_x[0] + f_y[1]) ** 2
        x, y = walls = (some := _some(points)) / abs(some).max(0)
        u, v, _ = solve(walls)
        lid = jnp.where(y > abs(x), (1 - x**2) ** 2, 0)
        return jnp.mean(inside) + 10 * jnp.mean((u - lid) ** 2 + v**2)

    init = network.make_init(2, width, 3, 1)
    return _workload(network.apply, loss, init, solutions.square(), solutions.cavity())


def _some(points: jax.Array) -> jax.Array:
    return points[:, : points.shape[1] // 4]


def _workload(
    solve: Callable, loss: Callable, init: Callable, test: np.ndarray, truth: np.ndarray
) -> Workload:
    """The domain is the box around the columns of `test`, with x reaching up to 1."""
    low, high = test.min(1), np.array([1, test[1].max()])
    unit = stats.qmc.Sobol(2, rng=0).random_base2(16)
    test, truth = np.float32(test), np.float32(truth)
    return Workload(
        lambda params, rows, key: loss(
            functools.partial(solve, params), jnp.asarray(rows).T
        ),
        init,
        STEPS,
        np.float32(low + unit * (high - low)),
        BATCH_SIZE,
        lambda params: models.relative_error(solve(params, test)[: len(truth)], truth),
        matrices=models.find_matrices(solve, init, test),
    )


def regression() -> Workload:
    """Friedman's function of five inputs, with noise of a thousandth of its spread.

    A plain MLP fits it, and is scored on new inputs without the noise.
    """
    rng = np.random.RandomState(0)
    a, b, c, d, e = x = rng.uniform(size=(5, 20_480))
    y = 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
    x, y = models.standardise(x.T), models.standardise(y[:, None])
    noisy = np.float32(y + rng.normal(0, 1e-3, y.shape))
    init = models.glorot(5, 32, 32, 32, 1)
    return Workload(
        models.squared_error(models.mlp),
        init,
        STEPS,
        (x[4096:], noisy[4096:]),
        64,
        lambda params: models.relative_error(models.mlp(params, x[:4096]), y[:4096]),
        matrices=models.find_matrices(models.mlp, init, x),
    )


EQUATIONS = {f.__name__: f for f in (burgers, allen_cahn, kdv, wave, cavity)}
NAMES = *EQUATIONS, "helmholtz", "regression", "cnn", "transformer"
CHOOSING = "burgers", "wave"  # These chose h_soap's defaults.


def load(name: str, paths: argparse.Namespace) -> Workload:
    own = EQUATIONS | {"helmholtz": helmholtz, "regression": regression}
    return own[name]() if name in own else networks.load(name, paths)
