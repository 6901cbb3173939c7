"""Runs the paper's experiments."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import joblib
import numpy as np
import optax
import xarray as xr

import powergrad_optax as pg
from powergrad_optax.experiments._landscapes import LANDSCAPES, Landscape
from powergrad_optax.experiments._paper.methods import METHODS, PAPER, Factory
from powergrad_optax.experiments._runs.migrations import RESULT_VERSIONS
from powergrad_optax.experiments._runs.progress import progress_bar
from powergrad_optax.experiments._sweep import read_request, run_sweep, step_timer

Data = TypeVar("Data", xr.Dataset, xr.DataArray)

BOUNDED = {"v1": 3.0, "v2": 12.0}  # Each with an upper bound.
UNBOUNDED = "v3", "v4", "beale"
DATASETS = *UNBOUNDED, *BOUNDED, "parabola", "costs"
PAIRS = "nag", "amsgrad", "optax.amsgrad", "adam"
ORBITING = "h-nag", "h-amsgrad", "h-adam"
# The second figure's methods.
_PAPER_RATES = {
    prefix + name: 0.01 if name == "nag" else 0.1
    for name in PAIRS
    for prefix in ("", "h-")
}
# Its sweeps have chunks of this size, so that timing them needs no new compilation.
_TIMED_RUNS = 4096
PARABOLA = Landscape(lambda p: p[0] ** 2 / 2, [(-1, 1)], (0,))


class Setup(NamedTuple):
    """The paper fixes the number of starts. The rest is our choice."""

    starts: int = 100
    seed: int = 0
    limits: tuple[int, ...] = (300, 1000, 10_000)
    rates: tuple[float, ...] = tuple(float(f"1e{n}") for n in range(-6, 2))
    width: float = 1.0
    dtype: type = np.float64

    def landscape(self, name: str) -> Landscape:
        given = LANDSCAPES[name]
        domain = (self.width * np.array(given.domain)).tolist()
        return Landscape(given.function, domain, given.minimizer)

    def draw(self, name: str, count: int) -> np.ndarray:
        return self.landscape(name).sample(count, self.seed).astype(self.dtype)


def run_all(setup: Setup) -> dict[str, xr.Dataset]:
    """A dataset for each landscape, one for the parabola, and one of costs."""
    jobs = [(n, _run_family, base) for n in UNBOUNDED for base in [*PAIRS, "h(t)-adam"]]
    jobs += [(n, run_values, method) for n in BOUNDED for method in _PAPER_RATES]
    # Compiling takes most of the time, so the threads take whole sweeps. The spare
    # one traces in Python while the others compile.
    pool = ThreadPoolExecutor(joblib.cpu_count() + 1)
    parts: dict[str, list[xr.Dataset]] = {}
    try:
        results = pool.map(lambda job: job[1](setup, job[0], job[2]), jobs)
        with progress_bar(len(jobs), None, " sweeps") as bar:
            for (name, *_), result in zip(jobs, results, strict=True):
                parts.setdefault(name, []).append(result)
                bar.update()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    data = {
        name: xr.concat(each, "optimizer", "minimal", "different", "equals")
        for name, each in parts.items()
    }
    return data | {"parabola": _run_parabola(setup), "costs": _measure_costs(setup)}


def run_curves(
    setup: Setup,
    name: str,
    methods: dict[str, Factory],
    threads: int | None = None,
    watch: Callable[..., Any] = pg.eval_params,
    **grid: Any,
) -> xr.Dataset:
    """f_D's data, from twice the starts: half are scored and half choose the rate."""
    landscape, count = setup.landscape(name), 2 * setup.starts
    starts = setup.draw(name, count)
    grid |= {"learning_rate": setup.rates}
    steps = max(setup.limits)
    result = _sweep(
        setup, landscape, methods, grid, starts, steps, threads=threads, watch=watch
    )
    return result.assign_coords(scored=("start", np.arange(count) < setup.starts))


def scored(result: Data, is_scored: bool = True) -> Data:
    """The scored starts of `run_curves`, or else those that choose the rate."""
    return result.isel(start=result["scored"].values == is_scored)


def _run_family(setup: Setup, name: str, base: str) -> xr.Dataset:
    """A baseline and its variants, which share one compilation."""
    if base not in PAIRS:
        return run_curves(setup, name, {base: PAPER[base]}, 1)
    names = [base, f"h-{base}"] + [f"h-{base} midpoint"] * (f"h-{base}" in ORBITING)
    variants = np.arange(len(names), dtype=float)  # Only floats share a compilation.
    result = run_curves(setup, name, {base: _family(base)}, 1, _watch, variant=variants)
    result = result.squeeze("optimizer", drop=True).rename(variant="optimizer")
    return result.assign_coords(optimizer=names)


class _FamilyState(NamedTuple):
    inner_state: optax.OptState
    offset: jax.Array  # From the parameters to the point that is watched.


@functools.cache
def _family(base: str) -> Factory:
    """Variant 0 is the baseline, 1 has the power, and 2 is watched at the midpoint."""

    def factory(learning_rate: Any, variant: Any) -> optax.GradientTransformation:
        tx = METHODS[base](learning_rate)

        def init(params: Any) -> _FamilyState:
            return _FamilyState(tx.init(params), jnp.zeros_like(params))

        def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
            grads = jnp.where(variant > 0, pg.signed_power(updates, 0.5), updates)
            updates, new = tx.update(grads, state.inner_state, params)
            before, after = (
                pg.eval_params(x, jnp.zeros_like(params))
                for x in (state.inner_state, new)
            )
            half = jnp.where(variant == 2, (updates + after - before) / 2, 0)
            return updates, _FamilyState(new, after - half)

        return optax.GradientTransformation(init, update)

    return factory


def _watch(state: _FamilyState, params: jax.Array) -> jax.Array:
    return params + state.offset


def predicted_orbit(rate: Any) -> Any:
    """The radius of h-GD's orbit on `PARABOLA`, at H = ½."""
    return rate**2 / 4


def _sweep(
    setup: Setup, *args: Any, watch: Any = pg.eval_params, **options: Any
) -> xr.Dataset:
    request = read_request(*args, seed=setup.seed, progress=False, **options)
    return run_sweep(request._replace(watch=watch))


def run_values(setup: Setup, name: str, method: str) -> xr.Dataset:
    """One curve of the second figure."""
    steps = np.geomspace(1, max(setup.limits), 120).round()
    return _sweep(
        setup,
        setup.landscape(name),
        {method: METHODS[method]},
        {"learning_rate": _PAPER_RATES[method]},
        setup.draw(name, setup.starts),
        max(setup.limits),
        record_at=np.union1d(steps, [0, *setup.limits]),
        stop_at_target=False,
        chunk_size=_TIMED_RUNS,
        threads=1,
    ).squeeze("learning_rate")


def _run_parabola(setup: Setup) -> xr.Dataset:
    """h-GD from 1e-4 to 1e4 radii out. From 1, the smallest rate needs 2e6 steps."""
    rng = np.random.default_rng(setup.seed)
    exponents, signs = rng.uniform([-4, -1], [4, 1], (setup.starts, 2)).T[..., None]
    radii, steps = np.sign(signs) * 10**exponents, min(setup.limits)
    parts = [
        _sweep(
            setup,
            PARABOLA,
            {"h-gd": pg.h_gd},
            {"learning_rate": rate},
            (radii * predicted_orbit(rate)).astype(setup.dtype),
            steps,
            None,
            record_at=[steps - 1, steps],
            record_paths=True,
        )
        for rate in setup.rates
    ]
    return xr.concat(parts, "learning_rate", "all")


def _measure_costs(setup: Setup) -> xr.Dataset:
    count = min(setup.starts, _TIMED_RUNS)
    steps = max(300_000, 100 * max(setup.limits)) // count
    costs = []
    for name in BOUNDED:
        function, starts = LANDSCAPES[name].function, setup.draw(name, count)
        timers = [
            step_timer(function, METHODS[method], rate, starts, steps)
            for method, rate in _PAPER_RATES.items()
        ]
        # The methods take three turns each, and the quickest counts.
        costs.append(np.min([[timer() for timer in timers] for _ in range(3)], axis=0))
    return xr.Dataset(
        {"seconds_per_step": (("landscape", "optimizer"), costs)},
        {"landscape": list(BOUNDED), "optimizer": list(_PAPER_RATES)},
        {"format_version": RESULT_VERSIONS["sweep"]},
    )
