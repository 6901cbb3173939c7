"""`trial` against the loop that a practised user writes, on scikit-learn's digits.

Run as `python -m benchmarks.trial [memory] [small] [large] [verdicts] [loop]`.
The last part times `trial_loop` on a transformer, with and without `rate_in_state`.
"""

import functools
import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats
from sklearn.datasets import load_digits

import powergrad_optax as pg
from benchmarks import timing
from examples import train_transformer as transformer
from powergrad_optax import experiments
from powergrad_optax.experiments._runs import programs

X, Y = load_digits(return_X_y=True)
DATA, BATCH = (X / 16, Y), 32
SMALL, LARGE = (64, 32, 32, 10), (64, 1000, 1000, 10)
OPTIMIZERS = {
    "adam": optax.adam,
    "momentum": functools.partial(optax.sgd, momentum=0.9),
    "h-adam": pg.h_adam,
}


def init(widths: Sequence[int], key: jax.Array) -> Any:
    keys, shapes = jax.random.split(key, len(widths) - 1), itertools.pairwise(widths)
    return [
        (jax.random.normal(key, (m, n)) * (2 / m) ** 0.5, jnp.zeros(n))
        for key, (m, n) in zip(keys, shapes, strict=True)
    ]


def loss(params: Any, batch: Any, key: Any = None) -> jax.Array:
    x, y = batch
    for w, b in params[:-1]:
        x = jax.nn.relu(x @ w + b)
    logits = x @ params[-1][0] + params[-1][1]
    return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()


def by_hand(widths: Sequence[int], steps: int, rates: int = 7) -> dict[str, np.ndarray]:
    """Each optimizer's values on 5 seeds, at the best of `rates` rates on 2 others."""
    data, up = jax.device_put(DATA), steps // 20
    start, evaluate = jax.jit(functools.partial(init, widths)), jax.jit(loss)

    def study(factory: Callable[..., Any]) -> np.ndarray:
        def make(rate: Any) -> Any:
            parts = (
                optax.linear_schedule(0, rate, up),
                optax.linear_schedule(rate, 0, steps - up),
            )
            return factory(optax.join_schedules(parts, [up]))

        @functools.partial(jax.jit, donate_argnums=(0, 1))
        def step(params: Any, state: Any, data: Any, rows: Any, rate: Any) -> Any:
            grad = jax.grad(loss)(params, (data[0][rows], data[1][rows]))
            updates, state = make(rate).update(grad, state, params)
            return optax.apply_updates(params, updates), state

        def run(rate: float, seed: int) -> float:
            params, peak = start(jax.random.key(seed)), jnp.float32(rate)
            state = make(rate).init(params)
            for rows in np.random.default_rng(seed).integers(
                len(Y), size=(steps, BATCH), dtype=np.int32
            ):
                params, state = step(params, state, data, rows, peak)
            return np.nan_to_num(float(evaluate(params, data)), nan=np.inf)

        best = min(
            np.logspace(-3, 0, rates), key=lambda rate: run(rate, 0) + run(rate, 1)
        )
        return np.array([run(best, seed) for seed in range(2, 7)])

    return {name: study(factory) for name, factory in OPTIMIZERS.items()}


def with_trial(widths: Sequence[int], steps: int, **options: Any) -> Any:
    start = functools.partial(init, widths)
    options = {"data": DATA, "batch_size": BATCH, "optimizers": OPTIMIZERS} | options
    return experiments.trial(loss, start, steps, **options)


def speed(widths: Sequence[int], steps: int, rounds: int) -> None:
    """Every call compiles afresh, so there is nothing to warm up."""
    seconds, results = {by_hand: [], with_trial: []}, {}
    for _, candidate in itertools.product(range(rounds), seconds):
        jax.clear_caches()
        programs._cache.clear()
        began = time.perf_counter()
        results[candidate] = candidate(widths, steps)
        seconds[candidate].append(time.perf_counter() - began)
    theirs, ours = map(np.array, seconds.values())
    timing.header("model", "steps", "by hand", "trial", "speed-up")
    times = (f"{np.median(x):.1f} s" for x in (theirs, ours))
    timing.row("-".join(map(str, widths)), steps, *times, timing.ratio(theirs, ours))
    compare(results[by_hand], results[with_trial])


def compare(theirs: dict[str, np.ndarray], ours: Any) -> None:
    timing.header(
        "optimizer", "loss by hand", "verdict", "trial's loss", "verdict", "runs"
    )
    for name, values in theirs.items():
        one, verdict = ours.sel(optimizer=name), "baseline"
        if name != "adam":
            test = stats.ttest_rel(np.log(values), np.log(theirs["adam"]))
            verdict = "better" if test.statistic < 0 else "worse"
            verdict = verdict if test.pvalue < 0.05 / 2 else "undecided"
        runs = int(one["tuning_value"].count()) + one.sizes["seed"]
        medians = (f"{np.median(x):.2g}" for x in (values, one["value"]))
        timing.row(
            name, next(medians), verdict, next(medians), one["verdict"].item(), runs
        )


def verdicts() -> None:
    """Does the search's thrift matter? This peer tries every quarter of a decade."""
    compare(by_hand(SMALL, 2000, rates=13), with_trial(SMALL, 2000))


PEAK = """
import resource, optax
from benchmarks.trial import *
with_trial({}, {}, seeds={}, threads=2, optimizers={{"adam": optax.adam}})
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000)
"""


def memory() -> None:
    timing.header("model", "steps", "seeds", "peak MB")
    for case in (
        (SMALL, 2000, 5),
        (SMALL, 20_000, 5),
        (LARGE, 10, 5),
        (LARGE, 100, 5),
        (LARGE, 10, 170),
    ):
        peak = subprocess.check_output([sys.executable, "-c", PEAK.format(*case)])
        timing.row("-".join(map(str, case[0])), *case[1:], int(peak))


def with_loop(steps: int, rate_in_state: bool, cache: str) -> None:
    """Prints a whole trial's seconds, its runs, and each optimizer's median value."""
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    windows, held_out = transformer.split(transformer.python_reference())
    evaluate = jax.jit(transformer.loss)

    def train(tx: Any, seed: int) -> jax.Array:
        return evaluate(transformer.train(tx, steps, [seed], windows)[0], held_out)

    began = time.perf_counter()
    result = experiments.trial_loop(
        train,
        steps,
        optimizers={"adam": optax.adam, "h-muon": transformer.OPTIMIZERS["h_muon"][0]},
        learning_rate=0.01,
        rate_in_state=rate_in_state,
        progress=False,
    )
    values = result["value"].median("seed").values
    print(time.perf_counter() - began, result["run_rate"].count().item(), *values)


def loop(steps: int = 50, rounds: int = 2) -> None:
    """Each trial has a new process and an empty cache."""
    cases = {
        "neither": (False, False),
        "the cache": (False, True),
        "both": (True, True),
    }
    found: dict[str, list[np.ndarray]] = {name: [] for name in cases}
    for _, (name, (in_state, cached)) in itertools.product(
        range(rounds), cases.items()
    ):
        with tempfile.TemporaryDirectory() as folder:
            call = f"with_loop({steps}, {in_state}, {folder if cached else ''!r})"
            code = f"from benchmarks.trial import *; {call}"
            output = subprocess.check_output([sys.executable, "-c", code])
        found[name].append(np.array(output.split(), float))
    timing.header("rate_in_state and cache", "seconds", "speed-up", "runs", "losses")
    for name, rows in found.items():
        seconds, runs, *values = np.transpose(rows)
        ratio = timing.ratio(np.array(found["neither"])[:, 0], seconds)
        losses = " and ".join(f"{x[0]:.3f}" for x in values)
        timing.row(name, f"{np.median(seconds):.0f}", ratio, int(runs[0]), losses)


if __name__ == "__main__":
    small, large = (
        functools.partial(speed, SMALL, 2000, 3),
        functools.partial(speed, LARGE, 100, 2),
    )
    # Memory comes first, because a child process inherits the peak of its parent.
    parts = {"memory": memory, "small": small, "large": large, "verdicts": verdicts}
    timing.main(parts | {"loop": loop})
