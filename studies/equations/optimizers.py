"""The optimizers that are compared, and the knobs that a search may turn."""

from functools import partial
from typing import Any

import optax
import optuna

import powergrad_optax as pg
from studies.links import Factory, Transformation, behind, normalise
from studies.matrices.soap import is_matrix, soap
from studies.search import Knobs, suggest_common

NADAM, MUON, SOAP, JAXPI = "NAdamW", "h_muon", "SOAP", "SOAP as in jaxpi2"
CONTROL, QUARTER, DEFAULT = "H=0", "H=-0.25", "H=-0.5"
NO_NESTEROV = "nesterov=False"
NEIGHBOURS = {
    "H=-0.75": partial(pg.h_soap, H=-0.75),
    **{f"b1={x}": partial(pg.h_soap, b1=x) for x in (0.9, 0.98)},
    "b2=0.99": partial(pg.h_soap, b2=0.99),
    "frequency=2": partial(pg.h_soap, precondition_frequency=2),
}
NORMALISED = {
    f"normalised {SOAP}": behind(normalise(), soap),
    f"normalised {DEFAULT}": behind(normalise(), pg.h_soap),
}


def averaged(factory: Factory) -> Factory:
    """Schedule-free averaging, over a rate that still decays, as jaxpi2 has it."""

    def build(learning_rate: optax.Schedule) -> Transformation:
        return optax.contrib.schedule_free(factory(learning_rate), learning_rate, 0.9)

    return build


CLIP = optax.clip_by_global_norm(1.0)
SOAP_OF_JAXPI = partial(soap, b1=0.9, b2=0.999, period=2)
OURS_AS_JAXPI = partial(pg.h_soap, b1=0.9, b2=0.999, precondition_frequency=2)
# What a user of jaxpi2 might keep.
HABITS = {
    "clipping": behind(CLIP, pg.h_soap),
    "averaging": averaged(pg.h_soap),
    "jaxpi2's settings": OURS_AS_JAXPI,
    "all three": behind(CLIP, averaged(OURS_AS_JAXPI)),
    "SOAP with all three": behind(CLIP, averaged(SOAP_OF_JAXPI)),
}


def by_name(matrices: Any) -> dict[str, Factory]:
    return {
        NADAM: partial(optax.nadamw, b2=0.99),
        MUON: partial(pg.h_muon, matrices=matrices),
        SOAP: soap,
        JAXPI: SOAP_OF_JAXPI,
        CONTROL: partial(pg.h_soap, H=0),
        QUARTER: partial(pg.h_soap, H=-0.25),
        DEFAULT: pg.h_soap,
        NO_NESTEROV: partial(pg.h_soap, nesterov=False),
        **NORMALISED,
        **NEIGHBOURS,
        **HABITS,
    }


FREE = "H free"
REPEATS, BUDGET = 3, 40


def searched(matrices: Any) -> dict[str, Factory]:
    return {
        SOAP: soap,
        FREE: partial(pg.h_soap, mask=is_matrix),
        CONTROL: partial(pg.h_soap, H=0, mask=is_matrix),
        MUON: partial(pg.h_muon, matrices=matrices),
        NADAM: partial(optax.nadamw, mask=is_matrix),
    }


def suggest(arm: str, trial: optuna.Trial) -> Knobs:
    momentum = "momentum" if arm == MUON else "b1"
    knobs = suggest_common(trial, momentum, highest_rate=0.1)
    if arm in (SOAP, FREE, CONTROL):
        name = "period" if arm == SOAP else "precondition_frequency"
        knobs[name] = trial.suggest_categorical("period", [2, 10])
    if arm in (SOAP, NADAM):
        knobs["eps"] = trial.suggest_float("eps", 1e-14, 1e-5, log=True)
    if arm in (FREE, MUON):
        knobs["H"] = trial.suggest_float("H", -1, 0.25)
    if arm == MUON:
        knobs["adam_scale"] = trial.suggest_float("adam_scale", 0.1, 10, log=True)
    return knobs


def build(
    factory: Factory, schedule: Any, normalised: bool, **knobs: Any
) -> Transformation:
    first = normalise() if normalised else optax.identity()
    return optax.chain(first, factory(schedule, **knobs))
