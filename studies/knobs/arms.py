"""Adam's knobs, and which of them each search may turn."""

from typing import Any, NamedTuple

import optax
import optuna

import powergrad_optax as pg
from studies.links import normalise
from studies.search import Knobs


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
# Those that a search leaves alone keep Optax's defaults.
DEFAULTS = {
    "b1": 0.9,
    "b2": 0.999,
    "nesterov": False,
    "scaling": "none",
    "clip": 1.0,
    "H": 1.0,
}


def suggest(arm: Arm, trial: optuna.Trial) -> Knobs:
    knobs = {"rate": trial.suggest_float("rate", 1e-3, 1, log=True)} | DEFAULTS
    if arm.tunes_adam:
        knobs.update(
            b1=1 - trial.suggest_float("1 - b1", 0.005, 0.5, log=True),
            b2=1 - trial.suggest_float("1 - b2", 0.001, 0.5, log=True),
            nesterov=trial.suggest_categorical("nesterov", [False, True]),
            scaling=trial.suggest_categorical("scaling", ["none", "clip", "normalise"]),
        )
    if knobs["scaling"] == "clip":
        knobs["clip"] = trial.suggest_float("clip", 1e-4, 1, log=True)
    if arm.tunes_H:
        knobs["H"] = trial.suggest_float("H", 0.25, 1.5)
    return knobs


def build(
    learning_rate: optax.Schedule, scaling: str, clip: Any, H: Any, **knobs: Any
) -> optax.GradientTransformation:
    scalings = {
        "none": optax.identity(),
        "clip": optax.clip_by_global_norm(clip),
        "normalise": normalise(),
    }
    adam = optax.adam(learning_rate, **knobs)
    return optax.flatten(optax.chain(scalings[scaling], pg.power_gradient(H), adam))
