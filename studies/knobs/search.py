"""One search of Optuna over some of Adam's knobs, and its confirmation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
import optuna

import powergrad_optax as pg
from powergrad_optax.experiments._trial.optimizers import default_schedule
from studies.links import normalise
from studies.lownoise.models import Workload
from studies.runner import Row

STEPS = 1000
FRESH_SEEDS = 7


class Knobs(NamedTuple):
    """Those that a search leaves alone keep Optax's defaults."""

    rate: float
    b1: float = 0.9
    b2: float = 0.999
    nesterov: bool = False
    scaling: str = "none"  # Or "clip", or "normalise".
    clip: float = 1.0
    H: float = 1.0


class Arm(NamedTuple):
    tunes_adam: bool
    tunes_H: bool
    budgets: tuple[int, ...]  # The numbers of runs after which the best is confirmed.


ARMS = {
    "the rate": Arm(False, False, (12, 25)),
    "the rate and H": Arm(False, True, (12, 25)),
    "all but H": Arm(True, False, (12, 25, 50, 100)),
    "all": Arm(True, True, (12, 25, 50, 100)),
}
Train = Callable[[Knobs, int], float]


def suggest(trial: optuna.Trial, arm: Arm) -> Knobs:
    knobs = Knobs(trial.suggest_float("rate", 1e-3, 1, log=True))
    if arm.tunes_adam:
        knobs = knobs._replace(
            b1=1 - trial.suggest_float("1 - b1", 0.005, 0.5, log=True),
            b2=1 - trial.suggest_float("1 - b2", 0.001, 0.5, log=True),
            nesterov=trial.suggest_categorical("nesterov", [False, True]),
            scaling=trial.suggest_categorical("scaling", ["none", "clip", "normalise"]),
        )
    if knobs.scaling == "clip":
        knobs = knobs._replace(clip=trial.suggest_float("clip", 1e-4, 1, log=True))
    if arm.tunes_H:
        knobs = knobs._replace(H=trial.suggest_float("H", 0.25, 1.5))
    return knobs


def build(knobs: Knobs, steps: int) -> optax.GradientTransformation:
    schedule = default_schedule(knobs.rate, steps)
    scalings = {
        "none": optax.identity(),
        "clip": optax.clip_by_global_norm(knobs.clip),
        "normalise": normalise(),
    }
    adam = optax.adam(schedule, knobs.b1, knobs.b2, nesterov=knobs.nesterov)
    chain = optax.chain(scalings[knobs.scaling], pg.power_gradient(knobs.H), adam)
    return optax.flatten(chain)


def trainer(workload: Workload, steps: int = STEPS) -> Train:
    """It gives the final value of one run, or infinity if that diverged."""
    loss, init, data, evaluate, _ = workload

    @functools.partial(jax.jit, static_argnames=("nesterov", "scaling"))
    def run(key: jax.Array, data: Any, **knobs: Any) -> jax.Array:
        tx, start = build(Knobs(**knobs), steps), init(key)

        def step(_: int, carry: tuple) -> tuple:
            params, state = carry
            updates, state = tx.update(jax.grad(loss)(params, data, None), state)
            return optax.apply_updates(params, updates), state

        params, _ = jax.lax.fori_loop(0, steps, step, (start, tx.init(start)))
        return evaluate(params) if evaluate else loss(params, data, None)

    def train(knobs: Knobs, seed: int) -> float:
        value = float(run(jax.random.key(seed), data, **knobs._asdict()))
        return value if np.isfinite(value) else np.inf

    return train


def search(train: Train, arm: Arm, repeat: int) -> list[Row]:
    """A row for each budget: the best knobs so far, and their median on fresh seeds.

    Every run has a seed of its own, and all arms of a repeat get the same seeds.
    """
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(seed=repeat, multivariate=True)
    study = optuna.create_study(sampler=sampler)
    seeds = range(1000 * repeat, 1000 * (repeat + 1))

    @functools.cache
    def confirm(knobs: Knobs) -> list[float]:
        return [train(knobs, seed) for seed in seeds[-FRESH_SEEDS:]]

    tried: list[tuple[float, Knobs]] = []
    rows = []
    for seed in seeds[: max(arm.budgets)]:
        trial = study.ask()
        knobs = suggest(trial, arm)
        value = train(knobs, seed)
        study.tell(trial, value)
        tried.append((value, knobs))
        if len(tried) in arm.budgets:
            lowest, best = min(tried)
            row = {"budget": len(tried), "lowest_run": lowest, **best._asdict()}
            values = confirm(best)
            rows.append(row | {"value": np.median(values), "values": values})
    return rows
