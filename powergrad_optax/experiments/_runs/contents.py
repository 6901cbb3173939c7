"""What a trace holds. This only reads, and no program is built from what it finds."""

from collections.abc import Iterator
from typing import Any

import jax
from jax.extend import core

from powergrad_optax.experiments._runs.traces import Trace, is_key

_DRAWS = "random_bits", "random_gamma"


def count_bytes(tree: Any) -> int:
    arrays = [x for x in jax.tree.leaves(tree) if hasattr(x, "dtype")]
    return sum(x.size * x.dtype.itemsize for x in arrays)


def bytes_needed(traced: Trace) -> int:
    """A bound on the temporaries that depend on the first argument."""
    inputs = traced.jaxpr.invars[len(traced.held) :]
    dependent, total = set(inputs[: len(jax.tree.leaves(traced.arguments[0]))]), 0
    for equation in traced.jaxpr.eqns:
        if any(isinstance(x, core.Var) and x in dependent for x in equation.invars):
            dependent.update(equation.outvars)
            inner = [each for body in _bodies(equation) for each in body.eqns]
            values = [x.aval for each in (equation, *inner) for x in each.outvars]
            total += count_bytes(values)
    return total


def held_arrays(traced: Trace) -> list[Any]:
    """All that it closed over, also inside a nested `jit`, a loop or a branch."""
    held = [x for body in _with_bodies(traced) for x in getattr(body, "consts", ())]
    return [x for x in (*traced.held, *held) if not isinstance(x, jax.Ref)]


def uses_rbg(traced: Trace) -> bool:
    """Whether it draws from XLA's own generator of random bits."""
    found = equations(traced)
    types: list[Any] = [x.aval for each in found for x in each.invars]
    if any(each.primitive.name == "rng_bit_generator" for each in found):
        return True
    return any(is_key(x) and "rbg" in str(x.dtype) for x in types)


def draws_otherwise_without_x64(traced: Trace) -> bool:
    """Whether it draws 64 random bits, or makes a key from a seed that needs them."""
    found = equations(traced)
    draws = [x for x in found if x.primitive.name in _DRAWS]
    types: list[Any] = [x.aval for each in draws for x in each.outvars]
    seeds = [x.invars[0] for x in found if x.primitive.name == "random_seed"]
    return any(x.dtype.itemsize == 8 for x in types) or any(
        isinstance(x, core.Literal) and not 0 <= int(x.val) < 2**32 for x in seeds
    )


def equations(traced: Trace) -> list[core.JaxprEqn]:
    """At any depth."""
    return [each for body in _with_bodies(traced) for each in body.eqns]


def _with_bodies(traced: Trace) -> list[Any]:
    return [traced.jaxpr, *(x for each in traced.jaxpr.eqns for x in _bodies(each))]


def _bodies(equation: core.JaxprEqn) -> Iterator[Any]:
    """The jaxprs inside it, at any depth."""
    for value in equation.params.values():
        for body in value if isinstance(value, tuple | list) else [value]:
            if hasattr(body, "eqns"):
                yield body
                for inner in body.eqns:
                    yield from _bodies(inner)
