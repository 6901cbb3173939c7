"""Splits a sweep into groups of runs, each of which one compiled program serves."""

import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from powergrad_optax.experiments._sweep import fingerprints as _fingerprints
from powergrad_optax.experiments._sweep.inputs import Axis
from powergrad_optax.experiments._sweep.program import Program, value_dtype


class Group(NamedTuple):
    """One optimizer, at the grid's cells that agree in every untraceable keyword."""

    name: str
    program: Program
    cells: np.ndarray  # Flat indices into (optimizer, *grid).
    keywords: dict[str, np.ndarray]  # The traced keywords' values at those cells.


def make_groups(
    objective: Callable[[Any], jax.Array],
    optimizers: dict[str, Any],
    grid: dict[str, Axis],
    start: Any,
    go_on: bool,
) -> list[Group]:
    """Traces every program, given the shapes of one start, and compiles none."""
    shape = tuple(len(axis.values) for axis in grid.values())
    index = dict(zip(grid, np.indices(shape).reshape(len(shape), -1), strict=True))
    numbers = {
        key: axis.labels.astype(
            value_dtype(start)
            if axis.labels.dtype.kind == "f"
            else jnp.result_type(int)
        )
        for key, axis in grid.items()
        if axis.is_numeric
    }
    leaves, structure = jax.tree.flatten(start)
    traced_objective = _fingerprints.of_objective(objective, start)
    problem = _Key(objective), structure, tuple(leaves), go_on

    def split(name: str, first_cell: int, traced: list[str]) -> list[Group]:
        fixed, groups = [key for key in grid if key not in traced], []
        shapes = {key: jax.ShapeDtypeStruct((), numbers[key].dtype) for key in traced}
        for choice in itertools.product(*(range(len(grid[k].values)) for k in fixed)):
            chosen, given = np.ones(np.prod(shape), bool), {}
            for key, i in zip(fixed, choice, strict=True):
                chosen &= index[key] == i
                given[key] = grid[key].values[i]
            try:
                bound = functools.partial(optimizers[name], **given)
                traced_step = _fingerprints.of_factory(bound, shapes, start)
                program = _program(
                    _Key(optimizers[name]),
                    tuple((key, _Key(value)) for key, value in given.items()),
                    tuple(shapes.items()),
                    *problem,
                    (traced_objective, traced_step, jnp.result_type(float)),
                )
            except Exception as error:
                raise ValueError(
                    f"optimizers[{name!r}] cannot take a step with the grid's"
                    f" {given}: {error}"
                ) from error
            keywords = {key: numbers[key][index[key][chosen]] for key in traced}
            cells = first_cell + np.flatnonzero(chosen)
            groups.append(Group(name, program, cells, keywords))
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


class _Key:
    """Stands for any value in a cache: by equality if hashable, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = type(value), value
        except TypeError:
            self._key = id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self._key == other._key


@functools.lru_cache(maxsize=128)
def _program(
    factory: _Key,
    fixed: tuple[tuple[str, _Key], ...],
    traced: tuple[tuple[str, jax.ShapeDtypeStruct], ...],
    objective: _Key,
    structure: Any,
    leaves: tuple[jax.ShapeDtypeStruct, ...],
    go_on: bool,
    meaning: Any,  # Part of the key only: a function may read a global that changed.
) -> Program:
    bound = functools.partial(factory.value, **{k: held.value for k, held in fixed})
    start = structure.unflatten(leaves)
    return Program(objective.value, bound, dict(traced), start, go_on)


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
