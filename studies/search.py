"""One search of Optuna over an optimizer's knobs, and its confirmation."""

import functools
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import optax
import optuna

from powergrad_optax.experiments._trial.optimizers import default_schedule
from studies.links import Factory, Transformation
from studies.runner import Row, Study, Workload

FRESH_SEEDS = 7

Knobs = dict[str, Any]  # The peak rate under "rate", and the factory's keywords.
Train = Callable[[Knobs, int], float]


def advance(
    loss: Callable,
    tx: Transformation,
    carry: tuple,
    data: Any,
    rows: Any,
    steps: int | None = None,
) -> tuple:
    """Takes parameters and a state through the batches in `rows`.

    If that is None, it takes `steps` steps on all the data.
    """

    def step(carry: tuple, rows: Any) -> tuple[tuple, None]:
        params, state = carry
        batch = data if rows is None else jax.tree.map(lambda x: x[rows], data)
        updates, state = tx.update(jax.grad(loss)(params, batch, None), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, carry, rows, steps)[0]


def trainer(workload: Workload, factory: Factory) -> Train:
    """It gives the final value of one run, or infinity if that diverged.

    Knobs that are floats are traced, and the others are compiled for each value.
    """
    loss, init, steps, data, batch_size, evaluate, *_ = workload
    data, count = jax.device_put(data), len(jax.tree.leaves(data)[0])

    @functools.partial(jax.jit, static_argnums=0)
    def run(static: tuple, traced: Knobs, key: Any, data: Any, rows: Any) -> jax.Array:
        schedule = default_schedule(traced.pop("rate"), steps)
        tx, start = factory(schedule, **traced, **dict(static)), init(key)
        params, _ = advance(loss, tx, (start, tx.init(start)), data, rows, steps)
        return evaluate(params) if evaluate else loss(params, data, None)

    def train(knobs: Knobs, seed: int) -> float:
        traced = {name: x for name, x in knobs.items() if isinstance(x, float)}
        static = tuple((name, x) for name, x in knobs.items() if name not in traced)
        rows = _batches(count, steps, batch_size, seed) if batch_size else None
        value = float(run(static, traced, jax.random.key(seed), data, rows))
        return value if np.isfinite(value) else np.inf

    return train


def time_runs(workload: Workload, factories: Mapping[str, Factory]) -> dict[str, float]:
    """The seconds of the quickest of four runs, taken in turns. The first compiles."""
    trains = {arm: trainer(workload, factory) for arm, factory in factories.items()}
    seconds = dict.fromkeys(trains, np.inf)
    for arm in [*trains] * 4:
        start = time.perf_counter()
        trains[arm]({"rate": 0.003}, 0)
        seconds[arm] = min(seconds[arm], time.perf_counter() - start)
    return seconds


def _batches(count: int, steps: int, size: int, seed: int) -> np.ndarray:
    """The rows of each step, shuffled anew in each epoch."""
    rng, epochs = np.random.default_rng(seed), steps * size // count + 1
    rows = np.concatenate([rng.permutation(count) for _ in range(epochs)])
    return rows[: steps * size].reshape(steps, size)


def suggest_common(trial: optuna.Trial, momentum: str, highest_rate: float) -> Knobs:
    """What every optimizer has. `momentum` is its keyword for the first decay."""
    return {
        "rate": trial.suggest_float("rate", 1e-3, highest_rate, log=True),
        momentum: 1 - trial.suggest_float("1 - momentum", 0.005, 0.3, log=True),
        "b2": 1 - trial.suggest_float("1 - b2", 0.001, 0.3, log=True),
        "weight_decay": trial.suggest_float("weight_decay", 1e-4, 0.3, log=True),
        "normalised": trial.suggest_categorical("normalised", [False, True]),
    }


def search(
    train: Train,
    suggest: Callable[[optuna.Trial], Knobs],
    budgets: Sequence[int],
    repeat: int,
) -> list[Row]:
    """A row for each budget: the best knobs so far, and their median on fresh seeds.

    Every run has a seed of its own, and all searches of a repeat get the same seeds.
    """
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(seed=repeat, multivariate=True)
    study = optuna.create_study(sampler=sampler)
    seeds = range(1000 * repeat, 1000 * (repeat + 1))

    tried: list[Knobs] = []
    confirm = functools.cache(
        lambda index: [train(tried[index], seed) for seed in seeds[-FRESH_SEEDS:]]
    )
    rows = []
    for seed in seeds[: max(budgets)]:
        trial = study.ask()
        tried.append(suggest(trial))
        study.tell(trial, train(tried[-1], seed))
        if len(tried) in budgets:
            best = study.best_trial
            row = {"repeat": repeat, "budget": len(tried), "lowest_run": best.value}
            values = confirm(best.number)
            found = {"value": np.median(values), "values": values}
            rows.append(row | tried[best.number] | found)
    return rows


def save(study: Study, table: str, arm: str, *arguments: Any) -> None:
    """Tables `search(*arguments)`, unless that arm and repeat are there already."""
    if study.lacks(table, label := f"{arm}, repeat {arguments[-1]}"):
        rows = search(*arguments)
        study.write(table, label, [{"arm": arm} | row for row in rows])
        print(f"{table}, {label}: {rows[-1]['value']:.3g}", flush=True)


def found(rows: list[Row], arm: str, budget: int | None = None) -> np.ndarray:
    """Each repeat's confirmed value, by default after the arm's whole budget."""
    rows = sorted((x for x in rows if x["arm"] == arm), key=lambda row: row["repeat"])
    budget = budget or max(row["budget"] for row in rows)
    return np.array([row["value"] for row in rows if row["budget"] == budget])
