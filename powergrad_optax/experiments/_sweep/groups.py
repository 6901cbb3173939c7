"""Splits a sweep into groups of runs, each of which one compiled program serves."""

import functools
import inspect
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax.experiments._sweep.inputs import Axis
from powergrad_optax.experiments._sweep.objective import Objective
from powergrad_optax.experiments._sweep.optimizer import Optimizer, trace_optimizer


class Group(NamedTuple):
    """One optimizer, at the grid's cells that agree in every untraceable keyword."""

    name: str
    optimizer: Optimizer
    cells: np.ndarray  # Flat indices into (optimizer, *grid).
    keywords: list[np.ndarray]  # The traced keywords' values at those cells.


def make_groups(
    objective: Objective,
    optimizers: dict[str, Any],
    grid: dict[str, Axis],
    platform: str,
) -> list[Group]:
    shape = tuple(len(axis.values) for axis in grid.values())
    index = dict(zip(grid, np.indices(shape).reshape(len(shape), -1), strict=True))
    numbers = {key: _numbers(axis) for key, axis in grid.items() if axis.is_numeric}
    numbers = {key: values for key, values in numbers.items() if values is not None}

    def split(name: str, first_cell: int, traced: list[str]) -> list[Group]:
        fixed, groups = [key for key in grid if key not in traced], []
        # Weak types promote as the Python numbers of a plain loop do.
        shapes = {
            key: jax.ShapeDtypeStruct((), numbers[key].dtype, weak_type=True)
            for key in traced
        }
        for choice in itertools.product(*(range(len(grid[k].values)) for k in fixed)):
            chosen, given = np.ones(np.prod(shape), bool), {}
            for key, i in zip(fixed, choice, strict=True):
                chosen &= index[key] == i
                given[key] = grid[key].values[i]
            try:
                bound = functools.partial(optimizers[name], **given)
                optimizer = trace_optimizer(bound, shapes, objective, platform)
            except Exception as error:
                raise ValueError(
                    f"optimizers[{name!r}] cannot take a step, with {given}: {error}"
                ) from error
            keywords = [numbers[key][index[key][chosen]] for key in sorted(traced)]
            cells = first_cell + np.flatnonzero(chosen)
            groups.append(Group(name, optimizer, cells, keywords))
        return groups

    def split_fewest(name: str, first_cell: int) -> list[Group]:
        # A number that sets a shape or a Python branch shows itself by failing.
        for count in range(len(numbers), 0, -1):
            for traced in itertools.combinations(numbers, count):
                try:
                    return split(name, first_cell, list(traced))
                except ValueError:
                    continue
        return split(name, first_cell, [])

    for name, factory in optimizers.items():
        _check_factory(name, factory, grid)
    return [
        group
        for i, name in enumerate(optimizers)
        for group in split_fewest(name, i * int(np.prod(shape)))
    ]


def _numbers(axis: Axis) -> np.ndarray | None:
    """In JAX's default dtype, unless an integer does not fit it."""
    if axis.labels.dtype.kind == "f":
        return axis.labels.astype(jnp.result_type(float))
    values = axis.labels.astype(jnp.result_type(int))
    return values if (values == axis.labels).all() else None


def _check_factory(name: str, factory: Any, grid: dict[str, Axis]) -> None:
    """Shows the factory each concrete value, since it cannot check a traced one."""
    first = {key: axis.values[0] for key, axis in grid.items()}
    try:
        inspect.signature(factory).bind_partial(**first)
        inspect.signature(factory).bind(**first)
    except TypeError as error:
        raise TypeError(
            f"The grid's keywords do not fit optimizers[{name!r}]: {error}."
        ) from None
    for key, axis in grid.items():
        for value in axis.values:
            try:
                tx = factory(**first | {key: value})
            except Exception as error:
                raise ValueError(
                    f"optimizers[{name!r}] refuses the grid's {first | {key: value}}:"
                    f" {error}"
                ) from error
            if not (hasattr(tx, "init") and hasattr(tx, "update")):
                raise TypeError(
                    f"optimizers[{name!r}] must return an optimizer, got {tx!r}."
                )
