"""Side-by-side timing, shared by the benchmarks."""

import os
import platform
import sys
import time
from collections.abc import Callable, Mapping

import jax
import numpy as np
import optax


def interleave(
    candidates: Mapping[str, Callable[[], object]], rounds: int, calls: int = 1
) -> dict[str, np.ndarray]:
    """Seconds for each call. The candidates take turns, after two warm-up rounds.

    A turn has so many `calls`, and waits only for the last, as a training loop does.
    """
    times: dict[str, list[float]] = {name: [] for name in candidates}
    order = np.random.default_rng(0)
    for _ in range(rounds + 2):
        # Shuffled, so that no candidate always inherits the same one's cache.
        for name in order.permutation(list(candidates)):
            start = time.perf_counter()
            for _ in range(calls - 1):
                candidates[name]()
            jax.block_until_ready(candidates[name]())
            times[name].append((time.perf_counter() - start) / calls)
    return {name: np.array(seconds[2:]) for name, seconds in times.items()}


def ratio(top: np.ndarray, bottom: np.ndarray) -> str:
    """The ratio of the medians, with the quartiles of the ratios in each round."""
    low, high = np.quantile(top / bottom, [0.25, 0.75])
    return f"{np.median(top) / np.median(bottom):.2f} ({low:.2f}–{high:.2f})"


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def print_machine() -> None:
    print(
        f"{jax.devices()[0].device_kind}, {platform.machine()}, {os.cpu_count()} cores,"
        f" Python {platform.python_version()}, jax {jax.__version__},"
        f" optax {optax.__version__}",
        flush=True,
    )


def share_the_gpu() -> None:
    """Each process that starts from now on would otherwise take 75% of its memory."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def main(parts: Mapping[str, Callable[[], None]]) -> None:
    """Runs the parts named on the command line, or all of them."""
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Unknown part {unknown.pop()!r}. Choose from {', '.join(parts)}.")
    print_machine()
    for part in sys.argv[1:] or parts:
        parts[part]()
