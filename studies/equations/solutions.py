"""Reference solutions in float64. `refinement` multiplies a solver's resolution."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Legendre, legendre

from studies.lownoise.workloads import burgers_solution

BURGERS_VISCOSITY, KDV_DISPERSION, KDV_END = 0.01 / np.pi, 0.022**2, 0.6
CAVITY_VISCOSITY = 0.02  # On a side of 2, a Reynolds number of 100.
PLACES, TIMES = 512, 51


def space_time(end: float = 1) -> np.ndarray:
    """The columns (x, t) at which a solution on the circle from -1 to 1 is scored."""
    x, t = np.linspace(-1, 1, PLACES, endpoint=False), np.linspace(0, end, TIMES)
    return np.reshape(np.meshgrid(x, t), (2, -1))


def square() -> np.ndarray:
    return np.reshape(np.meshgrid(*[np.linspace(-1, 1, 101)] * 2), (2, -1))


def cole_hopf() -> np.ndarray:
    return burgers_solution(space_time().T, BURGERS_VISCOSITY).T


def burgers(refinement: int = 1) -> np.ndarray:
    """Only a check of `cole_hopf`, and of the solver."""
    return _evolve(
        lambda x: -np.sin(np.pi * x),
        lambda d: BURGERS_VISCOSITY * d**2,
        lambda u, d: -d * np.fft.rfft(u**2 / 2),
        4096 * refinement,
        1e-4 / refinement,
    )


def allen_cahn(refinement: int = 1) -> np.ndarray:
    """The start has a kink at x = 1, so the error falls only as 1 / modes²."""
    return _evolve(
        lambda x: x**2 * np.cos(np.pi * x),
        lambda d: 1e-4 * d**2 + 5,
        lambda u, d: np.fft.rfft(-5 * u * u * u),
        16_384 * refinement,
        1e-3 / refinement,
    )


def kdv(refinement: int = 1) -> np.ndarray:
    return _evolve(
        lambda x: np.cos(np.pi * x),
        lambda d: -KDV_DISPERSION * d**3,
        lambda u, d: -d * np.fft.rfft(u**2 / 2),
        512 * refinement,
        1e-4 / refinement,
        KDV_END,
    )


def _evolve(
    start: Callable,
    linear: Callable,
    nonlinear: Callable,
    modes: int,
    dt: float,
    end: float = 1,
) -> np.ndarray:
    """Fourier modes, and Runge–Kutta's fourth order with an integrating factor.

    `d` stands for the derivative in x, which multiplies each mode.
    """
    d = 1j * np.pi * np.arange(modes // 2 + 1)
    half = np.exp(linear(d) * dt / 2)

    def change(v: np.ndarray) -> np.ndarray:
        return dt * nonlinear(np.fft.irfft(v), d)

    rows = [start(np.linspace(-1, 1, modes, endpoint=False))]
    v = np.fft.rfft(rows[0])
    while len(rows) < TIMES:
        for _ in range(round(end / (TIMES - 1) / dt)):
            a = change(v)
            b = change(half * (v + a / 2))
            c = change(half * v + b / 2)
            last = change(half * (half * v + c))
            v = half * (half * (v + a / 6) + (b + c) / 3) + last / 6
        rows.append(np.fft.irfft(v))
    return np.array(rows)[:, :: modes // PLACES].reshape(1, -1)


def cavity(refinement: int = 1) -> np.ndarray:
    """The velocities (u, v) under a lid that moves at (1 - x²)².

    The stream function is a sum of Legendre polynomials, each with a factor that holds
    it and its slope at 0 on the walls, and one term for the lid. Newton's method solves
    Galerkin's form of the equation for the vorticity.
    """
    size, wall = 24 * refinement, Legendre.fromroots([-1, -1, 1, 1])
    basis = [wall * Legendre.basis(n) for n in range(size)]
    lid = Legendre.fromroots([-1, -1, 1]) / 4

    def terms(x: np.ndarray, *orders: tuple[int, int]) -> np.ndarray:
        """Of a sum of derivatives: a row for each point, and the lid's column last."""
        total = 0
        for i, j in orders:
            along_x, along_y = (
                np.array([p.deriv(n)(x) for p in basis]) for n in (i, j)
            )
            last = np.kron(lid.deriv(j)(x), wall.deriv(i)(x))
            total += np.vstack([np.kron(along_y, along_x), last]).T
        return total

    nodes, weights = legendre.leggauss(3 * size // 2)
    project = terms(nodes, (0, 0))[:, :-1].T * np.kron(weights, weights)
    u, v = terms(nodes, (0, 1)), -terms(nodes, (1, 0))
    w_x, w_y = terms(nodes, (3, 0), (1, 2)), terms(nodes, (2, 1), (0, 3))
    friction = CAVITY_VISCOSITY * terms(nodes, (4, 0), (2, 2), (2, 2), (0, 4))
    c = np.append(np.zeros(size**2), 1)
    for _ in range(7):
        carried = (u @ c)[:, None] * w_x + (v @ c)[:, None] * w_y - friction
        slope = carried + (w_x @ c)[:, None] * u + (w_y @ c)[:, None] * v
        c[:-1] -= np.linalg.solve(project @ slope[:, :-1], project @ (carried @ c))
    x = np.unique(square())
    return np.array([terms(x, (0, 1)) @ c, -terms(x, (1, 0)) @ c])


def wave(points: np.ndarray) -> np.ndarray:
    x, t = np.pi * points
    return (np.sin(x) * np.cos(2 * t) + np.sin(4 * x) * np.cos(8 * t) / 2)[None]
