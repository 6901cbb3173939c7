"""Does the power pay where gradients are exact, and up to how much noise?

develop   compares candidate recipes and rivals on problems that judge nothing
short     judges the recipe on five other workloads, in 1,000 steps
long      does the same in 5,000 steps
lbfgs     gives L-BFGS as many gradients
batches   varies the batch size, and measures how far two batches agree
example   tunes and judges the optimizers of examples/train_flax.py, at two lengths
pictures  draws the pictures from the tables
"""

from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
from flax import nnx

from examples import train_flax
from studies import runner
from studies.lownoise import lbfgs, noise, pictures
from studies.lownoise.development import DEVELOPMENT, ROUNDS
from studies.lownoise.optimizers import (
    ADAM,
    ADAM_RIVALS,
    BEFORE_ADAM,
    HALF,
    MUON,
    PLAIN,
    RECIPE,
    named,
)
from studies.lownoise.workloads import WORKLOADS
from studies.runner import Study

SHORT, LONG = 1000, 5000
# The first two are development problems: a rule of thumb is fitted to them alone.
BATCH_SIZES = {
    "surrogate": [16, 64],
    "terrain": [16, 64],
    "image": [16, 64, 256],
    "pinn": [16, 96],
    "splats": [16, 64, 256],
    "ode": [16],
    "table": [16, 64],
}


def develop(study: Study) -> None:
    for number, names in ROUNDS.items():
        for name, make in DEVELOPMENT.items():
            study.trial(
                "development",
                f"{number}-{name}",
                **make()._asdict(),
                steps=SHORT,
                optimizers=named(*names),
                **({"seeds": 8, "seed": 1} if number == 3 else {"seeds": 3}),
            )


def judge(study: Study, table: str, steps: int, seeds: int, *others: str) -> None:
    optimizers = named(ADAM, RECIPE, *ADAM_RIVALS, MUON, *others)
    for name, make in WORKLOADS.items():
        study.trial(
            table,
            name,
            **make()._asdict(),
            steps=steps,
            optimizers=optimizers,
            seeds=seeds,
        )


def run_lbfgs(study: Study) -> None:
    for name, make in WORKLOADS.items():
        if study.again or not study.read("lbfgs", name):
            study.write("lbfgs", name, lbfgs.measure(make(), [SHORT, LONG], seeds=3))


def batches(study: Study) -> None:
    for name, sizes in BATCH_SIZES.items():
        workload = (DEVELOPMENT | WORKLOADS)[name]()
        for size in *sizes, None:
            trial = f"{name}-{size or 'full'}"
            adam, *_ = study.trial(
                "batches",
                trial,
                **workload._asdict(),
                steps=SHORT,
                batch_size=size,
                optimizers=named(ADAM, RECIPE, PLAIN, BEFORE_ADAM),
                seeds=8,
                seed=2,
            )
            if study.again or not study.read("agreement", trial):
                rate = adam["learning_rate"]
                cosine = noise.agreement(workload, size, rate, SHORT) if size else 1.0
                study.write("agreement", trial, [{"cosine": cosine}])
    pairs = (RECIPE, ADAM), (RECIPE, PLAIN), (BEFORE_ADAM, ADAM)
    study.write("rule", "cosine", [noise.fit_rule(study, *pair) for pair in pairs])


def example(study: Study) -> None:
    """In the short runs luck can hide a good rate, so each trains eight networks."""
    graph = nnx.graphdef(train_flax.Network(0))

    def init(key: jax.Array) -> nnx.State:
        keys = jax.random.split(key, 8)
        return jax.vmap(lambda key: nnx.state(train_flax.Network(key)))(keys)

    def each(measure: Callable, states: nnx.State) -> jax.Array:
        return jax.lax.map(lambda state: measure(nnx.merge(graph, state)), states)

    study.trial(
        "example",
        "oscillator",
        lambda states, batch, key: each(train_flax.loss, states).sum(),
        init,
        train_flax.STEPS,
        evaluate=lambda states: jnp.exp(jnp.log(each(train_flax.error, states)).mean()),
        optimizers=named(ADAM, RECIPE, PLAIN, "adam b1=0.95 b2=0.95"),
    )
    study.trial(
        "example",
        "oscillator-long",
        lambda model, batch, key: train_flax.loss(model),
        train_flax.Network,
        5 * train_flax.STEPS,
        evaluate=train_flax.error,
        optimizers=named(ADAM, RECIPE, HALF, *ADAM_RIVALS[:3]),
        seeds=10,
    )


PARTS = {
    "develop": develop,
    "short": lambda study: judge(study, "short", SHORT, 8, HALF),
    "long": lambda study: judge(study, "long", LONG, 8),
    "lbfgs": run_lbfgs,
    "batches": batches,
    "example": example,
    "pictures": pictures.draw,
}

if __name__ == "__main__":
    runner.main(PARTS, Path(__file__).parent, __doc__)
