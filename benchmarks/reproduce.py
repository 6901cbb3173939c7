"""What `powergrad reproduce` costs, and a plain NumPy program for its third figure.

Run `python -m benchmarks.reproduce [command] [numpy]`.
"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from benchmarks.timing import header, main, row
from powergrad_optax import experiments
from powergrad_optax.experiments._paper import runs
from powergrad_optax.experiments._paper.methods import PAPER

Point = tuple[np.ndarray, np.ndarray, np.ndarray]  # The value and its two derivatives.


def command() -> None:
    header("command", "seconds, in three runs", "peak memory")
    for flags in ["--quick"], []:
        seconds, peak = [], 0
        for _ in range(3):
            with tempfile.TemporaryDirectory() as out:
                words = ["-m", "powergrad_optax", "reproduce", "--out", out, *flags]
                begin = time.perf_counter()
                child = subprocess.Popen(
                    [sys.executable, *words], stdout=subprocess.DEVNULL
                )
                _, status, usage = os.wait4(child.pid, 0)
                assert status == 0
            seconds.append(f"{time.perf_counter() - begin:.0f}")
            peak = max(peak, usage.ru_maxrss * 1024 / 1e6)  # Linux counts in KiB.
        row(" ".join(["reproduce", *flags]), ", ".join(seconds), f"{peak:.0f} MB")


def v3(x: np.ndarray, y: np.ndarray) -> Point:
    a, b = 2 * y - x, 2 * x + y
    a3, y3 = a * a * a, y * y * y
    value = 10 / 27 * a3 * a + 10 / 9 * b * b + 5 * y3 * y
    return value, 40 / 9 * b - 40 / 27 * a3, 80 / 27 * a3 + 20 / 9 * b + 20 * y3


def v4(x: np.ndarray, y: np.ndarray) -> Point:
    a = 3 * x + y
    b = 4 * np.sin(np.pi / 2 * a) + x - 3 * y
    db = np.sinh(b)
    da = 2 * a / (a * a + 1) + db * 2 * np.pi * np.cos(np.pi / 2 * a)
    return np.log(a * a + 1) + np.cosh(b) - 1, 3 * da + db, da - 3 * db


def beale(x: np.ndarray, y: np.ndarray) -> Point:
    p, q, r = y - 1, y * y - 1, y * y * y - 1
    a, b, c = x * p + 1.5, x * q + 2.25, x * r + 2.625
    dy = 2 * x * (a + y * (2 * b + 3 * c * y))
    return a * a + b * b + c * c, 2 * (a * p + b * q + c * r), dy


def numpy_steps(name: str, method: str, setup: runs.Setup) -> np.ndarray:
    """Steps to converge, for all learning rates and starts in one array."""
    f = {"v3": v3, "v4": v4, "beale": beale}[name]
    rate = np.array(setup.rates)[:, None]
    theta = setup.landscape(name).sample(setup.starts).T[:, None] + 0 * rate
    m = s = np.zeros_like(theta)
    steps = np.full(theta.shape[1:], np.inf)
    for t in range(1, max(setup.limits) + 2):
        value, *g = f(*theta)
        steps[(value < 1e-4) & (steps > t)] = t - 1
        h = np.array(f(*(theta - 0.99 * m))[1:] if "nag" in method else g)
        if method.startswith("h"):
            H = 1 - 0.5 * 0.999**t if "(t)" in method else 0.5
            h = np.sign(h) * np.abs(h) ** H
        if "nag" in method:
            m = 0.99 * m + rate * h
            theta = theta - m
        else:
            m, s, last = 0.9 * m + 0.1 * h, 0.99 * s + 0.01 * h * h, s
            scale = np.maximum(s, last) if "ams" in method else s / (1 - 0.99**t)
            theta = theta - rate / (1 - 0.9**t) * m / (np.sqrt(scale) + 1e-8)
    return steps


def third_figure() -> None:
    setup = runs.Setup()

    def with_numpy(name: str) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array([numpy_steps(name, method, setup) for method in PAPER])

    def with_sweep(name: str) -> np.ndarray:
        landscape, grid = setup.landscape(name), {"learning_rate": setup.rates}
        starts = landscape.sample(setup.starts)
        result = experiments.sweep(landscape, PAPER, grid, starts, progress=False)
        return result["steps_to_converge"].values

    header("the third figure's data", "seconds", "÷ NumPy", "same outcome")
    results = {}
    for label, run in (
        ("NumPy", with_numpy),
        ("sweep", with_sweep),
        ("again", with_sweep),
    ):
        begin = time.perf_counter()
        converged = np.isfinite([run(name) for name in runs.UNBOUNDED])
        results[label] = converged, (seconds := time.perf_counter() - begin)
        same = np.mean(converged == results["NumPy"][0])
        assert same > 0.95, f"sweep agrees with NumPy on only {same:.1%} of runs"
        row(
            label,
            f"{seconds:.1f}",
            f"{seconds / results['NumPy'][1]:.2f}",
            f"{same:.1%}",
        )


if __name__ == "__main__":
    main({"command": command, "numpy": third_figure})
