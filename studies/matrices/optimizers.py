"""The optimizers that are compared, and the knobs that a search may turn."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import optax
import optuna

import powergrad_optax as pg
from studies.links import Factory, Transformation, behind, muon, normalise
from studies.matrices.soap import is_matrix, soap
from studies.search import Knobs, suggest_common

ADAM, NADAM, SOAP = "AdamW", "NAdamW", "SOAP"
MUON, PLAIN_MUON = "Muon", "Muon on its own axes"
CONTROL, DEFAULT, HALF, ONE = "H=0", "H=-0.25", "H=-0.5", "H=-1"
THIRD, SCHEDULED = "H=0.33", "H from 0.25 to -0.5"
# The keywords of `h_muon`.
NEIGHBOURS: dict[str, dict[str, Any]] = {
    **{f"momentum={x}": {"momentum": x} for x in (0.9, 0.98)},
    **{f"adam_scale={x}": {"adam_scale": x} for x in (0.3, 3)},
    "ns_steps=7": {"ns_steps": 7},
}
_ROUND = optax.stateless(
    lambda g, _: optax.tree.cast(optax.tree.cast(g, jnp.bfloat16), jnp.float32)
)
NARROW = ROUNDED, INT8 = "bfloat16 gradients", "8-bit momentum"


def by_name(steps: int, matrices: Any) -> dict[str, Factory]:
    h_muon = partial(pg.h_muon, matrices=matrices)
    exponents = {CONTROL: 0, DEFAULT: -0.25, HALF: -0.5, ONE: -1, THIRD: 1 / 3}
    exponents[SCHEDULED] = optax.linear_schedule(0.25, -0.5, steps)
    return {
        ADAM: optax.adamw,
        NADAM: partial(optax.nadamw, b2=0.99),
        PLAIN_MUON: optax.contrib.muon,
        MUON: partial(muon, matrices=matrices),
        SOAP: soap,
        **{name: partial(h_muon, H=H) for name, H in exponents.items()},
        **{name: partial(h_muon, **keywords) for name, keywords in NEIGHBOURS.items()},
        ROUNDED: behind(_ROUND, partial(h_muon, H=-0.5)),
        INT8: partial(h_muon, H=-0.5, momentum_dtype=jnp.int8),
    }


FREE = "H free"
REPEATS, BUDGET = 5, 50


def searched(matrices: Any) -> dict[str, Factory]:
    return {
        ADAM: partial(optax.adamw, mask=is_matrix),
        MUON: partial(muon, matrices=matrices, decay_all=False),
        SOAP: soap,
        CONTROL: partial(pg.h_muon, H=0, matrices=matrices),
        FREE: partial(pg.h_muon, matrices=matrices),
    }


def suggest(arm: str, periods: list[int], trial: optuna.Trial) -> Knobs:
    """`periods` are those that SOAP may take."""
    momentum = "b1" if arm in (ADAM, SOAP) else "momentum"
    knobs = suggest_common(trial, momentum, highest_rate=0.3)
    if arm == ADAM:
        knobs["nesterov"] = trial.suggest_categorical("nesterov", [False, True])
    elif arm == SOAP:
        knobs["period"] = trial.suggest_categorical("period", periods)
    else:
        knobs["adam_scale"] = trial.suggest_float("adam_scale", 0.1, 10, log=True)
        counts = [5, 7, 10] if arm == MUON else [5, 7]  # h_muon allows no more.
        knobs["ns_steps"] = trial.suggest_categorical("ns_steps", counts)
    if arm == FREE:
        knobs["H"] = trial.suggest_float("H", -1, 0.5)
    return knobs


def build(
    factory: Factory, schedule: Any, normalised: bool, **knobs: Any
) -> Transformation:
    first = normalise() if normalised else optax.identity()
    return optax.chain(first, factory(schedule, **knobs))
