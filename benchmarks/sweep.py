"""`sweep` against what a user would write, and how it scales.

Run `python -m benchmarks.sweep [scaling] [peers] [first] [general] [optimistix]`.
"""

import functools
import itertools
import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import powergrad_optax as pg
from benchmarks.timing import header, interleave, main, ratio, row, share_the_gpu
from powergrad_optax import experiments

# As a user would write them: nothing about them is known to `sweep`.
FUNCTIONS = {
    "Beale": lambda p: (
        (1.5 - p[0] + p[0] * p[1]) ** 2
        + (2.25 - p[0] + p[0] * p[1] ** 2) ** 2
        + (2.625 - p[0] + p[0] * p[1] ** 3) ** 2
    ),
    "Himmelblau": lambda p: (p[0] ** 2 + p[1] - 11) ** 2 + (p[0] + p[1] ** 2 - 7) ** 2,
}
_rng = np.random.default_rng(0)
MATRIX = np.float32(_rng.normal(size=(200, 20)) / 200**0.5)
TIMES = np.linspace(0, 1, 100, dtype=np.float32)
CURVE = 2 * np.exp(-3 * TIMES) + 0.5 + np.float32(_rng.normal(0, 0.1, 100))
# These cannot be rewritten on scalars. Each has the size of its points.
GENERAL = {
    "Rosenbrock, 10-D": (
        lambda p: jnp.sum(100 * (p[1:] - p[:-1] ** 2) ** 2 + (1 - p[:-1]) ** 2),
        10,
    ),
    "least squares, 200 × 20": (lambda p: jnp.sum((MATRIX @ (p - 1)) ** 2), 20),
    "3 parameters fitted to 100 points": (
        lambda p: jnp.mean((p[0] * jnp.exp(-p[1] * TIMES) + p[2] - CURVE) ** 2),
        3,
    ),
}
RATES = np.float32(10.0 ** np.arange(-6, 2))
TARGET = 1e-4
Function = Callable[[jax.Array], jax.Array]


def draw(count: int, size: int = 2) -> np.ndarray:
    return np.float32(np.random.default_rng(0).uniform(-4, 4, (count, size)))


def ours(
    f: Function, starts: np.ndarray, steps: int, rates: np.ndarray = RATES
) -> np.ndarray:
    optimizers, grid = {"h-adam": pg.h_adam}, {"learning_rate": rates}
    result = experiments.sweep(f, optimizers, grid, starts, steps, progress=False)
    return result["steps_to_converge"].values[0]


def scan_run(f: Function, steps: int, rate: jax.Array, start: jax.Array) -> jax.Array:
    """It shares one step count, and keeps only the step of convergence."""
    tx = pg.h_adam(rate)

    def step(carry: Any, t: jax.Array) -> tuple[Any, None]:
        params, state, first = carry
        value, grad = jax.value_and_grad(f)(params)
        updates, state = tx.update(grad, state)
        first = jnp.where(value < TARGET, jnp.minimum(first, t), first)
        return (optax.apply_updates(params, updates), state, first), None

    carry = start, tx.init(start), jnp.float32(jnp.inf)
    return jax.lax.scan(step, carry, jnp.arange(steps + 1.0))[0][2]


def optimistix_run(
    f: Function, steps: int, rate: jax.Array, start: jax.Array
) -> jax.Array:
    import optimistix

    class UntilTarget(optimistix.OptaxMinimiser):
        def terminate(self, *args: Any) -> Any:
            state = args[4]  # It holds the value from before its last update.
            return (state.step > 0) & (state.f < TARGET), optimistix.RESULTS.successful

    solver = UntilTarget(pg.h_adam(rate), rtol=0, atol=0)
    solution = optimistix.minimise(
        lambda p, _: f(p), solver, start, max_steps=steps + 1, throw=False
    )
    return jnp.where(solution.state.f < TARGET, solution.state.step - 1, jnp.inf)


def by_hand(
    run: Callable[..., Any],
    f: Function,
    starts: np.ndarray,
    steps: int,
    rates: np.ndarray = RATES,
) -> Any:
    each = functools.partial(run, f, steps)
    batched = jax.jit(jax.vmap(jax.vmap(each, (None, 0)), (0, None)))
    return functools.partial(batched, rates, starts)


def time_sweeps(
    f: Function,
    starts: np.ndarray,
    steps: int,
    run: Any = scan_run,
    rates: np.ndarray = RATES,
) -> tuple[dict[str, np.ndarray], str]:
    """The seconds of both, and how often they agree."""
    calls = {
        "sweep": functools.partial(ours, f, starts, steps, rates),
        "peer": by_hand(run, f, starts, steps, rates),
    }
    # At the largest rates the motion is chaotic, so the peer does not agree even
    # with itself from starts one ulp away.
    converged = np.isfinite(calls["peer"]())
    same = np.isfinite(calls["sweep"]()) == converged
    nudged = (
        np.isfinite(calls["peer"].func(rates, np.nextafter(starts, 9))) == converged
    )
    assert 1 - same.mean() < 2 * (1 - nudged.mean()) + 0.002, "Chaos cannot explain it."
    t = interleave(calls, rounds=11 if starts.size < 5000 else 5)
    return t, f"{same.mean():.1%} ({nudged.mean():.1%})"


def race(
    name: str, f: Function, starts: np.ndarray, steps: int, run: Any = scan_run
) -> None:
    t, agreement = time_sweeps(f, starts, steps, run)
    seconds = f"{np.median(t['sweep']):.3f} s"
    row(name, f"{len(starts):,}", seconds, ratio(t["peer"], t["sweep"]), agreement)


def table(peer: str) -> None:
    header(
        "function", "starts", "sweep", f"{peer} ÷ sweep", "same outcome (peer nudged)"
    )


def peers() -> None:
    table("by hand")
    for name, f in FUNCTIONS.items():
        for count in 2048, 16_384:
            race(name, f, draw(count), 2000)


def general() -> None:
    table("by hand")
    for name, (f, size) in GENERAL.items():
        race(name, f, draw(2048, size), 1000)


def optimistix() -> None:
    table("Optimistix")
    race("Beale", FUNCTIONS["Beale"], draw(2048), 2000, optimistix_run)


def first_call() -> None:
    """Each call gets a function with a new constant, so both sides must compile."""
    header("function", "sweep's first call", "÷ by hand's")
    starts, scales = draw(100), itertools.count(1.001, 0.001)
    for name, f in FUNCTIONS.items():

        def fresh(f: Function = f) -> Function:
            scale = next(scales)
            return lambda p: scale * f(p)

        calls = {
            "sweep": lambda: ours(fresh(), starts, 2000),
            "peer": lambda: by_hand(scan_run, fresh(), starts, 2000)(),
        }
        t = interleave(calls, rounds=5)
        row(name, f"{np.median(t['sweep']):.2f} s", ratio(t["sweep"], t["peer"]))


def measure(starts: int, steps: int) -> tuple[float, float]:
    """Seconds without compilation, and the process's peak memory in MB, on Linux."""
    call = functools.partial(ours, FUNCTIONS["Beale"], draw(starts))
    call(1)
    seconds = []
    for _ in range(3):
        begin = time.perf_counter()
        call(steps)
        seconds.append(time.perf_counter() - begin)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    return float(np.median(seconds)), peak


def scaling() -> None:
    header("runs", "steps", "time", "peak memory")
    spawn = multiprocessing.get_context("spawn")
    for starts, steps in (12_500, 1000), (125_000, 1000), (12_500, 10_000):
        with ProcessPoolExecutor(1, spawn) as fresh:
            seconds, peak = fresh.submit(measure, starts, steps).result()
        row(
            f"{starts * len(RATES):,}",
            f"{steps:,}",
            f"{seconds:.2f} s",
            f"{peak:.0f} MB",
        )


if __name__ == "__main__":
    share_the_gpu()
    # Scaling goes first: a child's peak memory starts from its parent's.
    main(
        {
            "scaling": scaling,
            "peers": peers,
            "first": first_call,
            "general": general,
            "optimistix": optimistix,
        }
    )
