"""Splits a sweep into groups of runs, each of which one compiled program serves."""

import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax.experiments._sweep.inputs import Axis
from powergrad_optax.experiments._sweep.objective import Objective
from powergrad_optax.experiments._sweep.request import Request
from powergrad_optax.experiments._sweep.rule import Rule, trace_rule


class Group(NamedTuple):
    """One optimizer, at the grid's cells that agree in every untraced keyword."""

    name: str
    rule: Rule
    cells: np.ndarray  # Flat indices into (optimizer, *grid), in rising order.
    keywords: dict[str, np.ndarray]  # The traced keywords' values at those cells.


def make_groups(objective: Objective, request: Request) -> list[Group]:
    """Floats are traced where a factory can take that.

    Whole numbers are not: traced, they overflow and have no negative powers.
    """
    optimizers, grid = request.optimizers, request.grid
    numbers = {
        key: axis.labels.astype(jnp.result_type(float))
        for key, axis in grid.items()
        if axis.labels.dtype.kind == "f"
    }
    for name, factory in optimizers.items():
        _check_factory(name, factory, grid)
    trace = functools.partial(trace_rule, objective=objective, request=request)
    groups, size = [], np.prod([len(axis.values) for axis in grid.values()])
    for i, (name, factory) in enumerate(optimizers.items()):
        split = functools.partial(_split, name, factory, grid, trace)
        for group in _split_fewest(split, numbers):
            groups.append(group._replace(cells=i * size + group.cells))
    return groups


def _split_fewest(
    split: Callable[[dict[str, np.ndarray]], list[Group]],
    numbers: dict[str, np.ndarray],
) -> list[Group]:
    """A number that sets a shape or a Python branch shows itself by failing."""
    for count in range(len(numbers), 0, -1):
        for keys in itertools.combinations(numbers, count):
            try:
                return split({key: numbers[key] for key in keys})
            except ValueError:
                continue
    return split({})


def _split(
    name: str,
    factory: Callable[..., Any],
    grid: dict[str, Axis],
    trace: Callable[..., Rule],
    traced: dict[str, np.ndarray],
) -> list[Group]:
    """A group for each choice of values for the keywords that are not `traced`."""
    shape = [len(axis.values) for axis in grid.values()]
    index = dict(zip(grid, np.indices(shape).reshape(len(shape), -1), strict=True))
    # Weak types promote as the Python numbers of a plain loop do.
    shapes = {
        key: jax.ShapeDtypeStruct((), x.dtype, weak_type=True)
        for key, x in traced.items()
    }
    fixed, groups = [key for key in grid if key not in traced], []
    for choice in itertools.product(*(range(len(grid[key].values)) for key in fixed)):
        chosen, given = np.ones(np.prod(shape), bool), {}
        for key, i in zip(fixed, choice, strict=True):
            chosen &= index[key] == i
            given[key] = grid[key].values[i]
        try:
            rule = trace(functools.partial(factory, **given), shapes)
        except Exception as error:
            raise ValueError(
                f"optimizers[{name!r}] cannot take a step, with {given}: {error}"
            ) from error
        keywords = {key: x[index[key][chosen]] for key, x in traced.items()}
        groups.append(Group(name, rule, np.flatnonzero(chosen), keywords))
    return groups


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
