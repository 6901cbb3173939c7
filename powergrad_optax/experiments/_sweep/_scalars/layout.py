"""Stores the runs of short points side by side, so that vectors lie along the runs.

It serves points too long for `expressions`. Not all of XLA's operations allow for such
a layout, as its FFT shows, so a rule may hold only the known `primitives`.
"""

import jax
from jax.experimental.layout import Layout, with_layout_constraint

from powergrad_optax.experiments._runs import contents
from powergrad_optax.experiments._sweep._scalars import primitives
from powergrad_optax.experiments._sweep.program import Arrange
from powergrad_optax.experiments._sweep.rule import Rule, RunState

_MOST_COORDINATES = 64


def choose_layout(rule: Rule) -> Arrange | None:
    if sum(x.size for x in rule.run.params) > _MOST_COORDINATES:
        return None
    equations = [each for part in rule for each in contents.equations(part)]
    if any(primitives.read_parameters(each) is None for each in equations):
        return None
    return _along_runs


def _along_runs(block: RunState) -> RunState:
    def constrain(x: jax.Array) -> jax.Array:
        if x.ndim < 2:
            return x
        return with_layout_constraint(x, Layout(major_to_minor=(*range(1, x.ndim), 0)))

    return jax.tree.map(constrain, block)
