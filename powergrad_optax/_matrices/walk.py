"""Walks the jaxpr of a forward pass, through its calls, branches and loops."""

import collections
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from jax.extend.core import JaxprEqn, Var

from powergrad_optax._matrices import uses
from powergrad_optax._matrices.layouts import Layout, axes_in, shape_of
from powergrad_optax._matrices.leaves import Shape
from powergrad_optax._matrices.uses import Notes, Value, join

_CALLS = {
    *("jit", "closed_call", "eval_jaxpr", "composite", "remat2", "shard_map"),
    *("custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "custom_partitioning"),
}
# Each result is the operand in the same place.
_ONE_FOR_EACH = {"device_put", "optimization_barrier", "pvary", "pcast", "ppermute"}
_ONE_FOR_EACH |= {"psum", "psum_invariant"}

Walk = Callable[[Any, list[Value]], list[Value]]


def observe(
    jaxpr: Any, shapes: Sequence[Shape], trained: Sequence[bool], inputs: int
) -> Notes:
    """The jaxpr takes any tracers that it closes over, the leaves, and the inputs."""
    notes = Notes(shapes, collections.defaultdict(list), collections.defaultdict(set))
    values = [
        uses.first_value(leaf, shape) if trained[leaf] else Value()
        for leaf, shape in enumerate(shapes)
    ] + [Value(is_data=True)] * inputs
    values = [Value()] * (len(jaxpr.jaxpr.invars) - len(values)) + values
    results = _walk(notes, jaxpr, values, is_mapped=False)
    notes.in_result = join(results).sources
    return notes


def _walk(
    notes: Notes, jaxpr: Any, arguments: Sequence[Value], is_mapped: bool
) -> list[Value]:
    jaxpr, known, depths = getattr(jaxpr, "jaxpr", jaxpr), {}, {}

    def read(variables: Iterable[Any]) -> list[Value]:
        return [
            known.get(x, Value()) if isinstance(x, Var) else Value() for x in variables
        ]

    def write(variables: Iterable[Any], values: Iterable[Value]) -> None:
        for variable, value in zip(variables, values, strict=True):
            known[variable] = uses.fit(notes, value, shape_of(variable))
            notes.used |= value.sources if value.is_data else 0

    write(jaxpr.invars, arguments)
    for eqn in jaxpr.eqns:
        depth, values = str(eqn.source_info.name_stack).count("vmap("), read(eqn.invars)
        for x, value in zip(eqn.invars, values, strict=True):
            for view in value.views:
                if view.kind == "outputs" and depths.get(x, 0) > depth:
                    notes.members[view.leaf] |= axes_in(view.layout[:1])
        write(eqn.outvars, _apply(notes, eqn, values, is_mapped or depth > 0))
        depths.update(dict.fromkeys(eqn.outvars, depth))
    return read(jaxpr.outvars)


def _apply(
    notes: Notes, eqn: JaxprEqn, values: list[Value], is_mapped: bool
) -> list[Value]:
    name, params = eqn.primitive.name, eqn.params
    walk = functools.partial(_walk, notes, is_mapped=is_mapped)
    if name in _CALLS:
        key = next(key for key in ("jaxpr", "call_jaxpr", "call") if key in params)
        return walk(params[key], values)
    if name == "cond":
        index, *operands = values
        branches = [walk(branch, operands) for branch in params["branches"]]
        return [join([index, *results]) for results in zip(*branches, strict=True)]
    if name == "scan":
        return _scan(eqn, values, walk)
    if name == "while":
        return _while(eqn, values, walk)
    if name in _ONE_FOR_EACH:
        return values
    return [uses.apply(notes, eqn, values, is_mapped)] * len(eqn.outvars)


def _scan(eqn: JaxprEqn, values: list[Value], walk: Walk) -> list[Value]:
    body = getattr(eqn.params["jaxpr"], "jaxpr", eqn.params["jaxpr"])

    def count_unstacked(outer: Any, inner: Any) -> int:
        pairs = zip(outer, inner, strict=True)
        return sum(len(shape_of(a)) == len(shape_of(b)) for a, b in pairs)

    # The arguments are constants, the carry, and stacks. Each release of JAX counts
    # them in its own way, but the stacks show by their extra axis.
    end = count_unstacked(eqn.invars, body.invars)
    size = count_unstacked(eqn.outvars, body.outvars)
    constants, carry = values[: end - size], values[end - size : end]
    slices = [_relaid(x, lambda layout: layout[1:]) for x in values[end:]]
    rounds = _loop(
        lambda c: walk(body, constants + c + slices), carry, eqn.params["length"]
    )
    results = [join(x) for x in zip(*rounds, strict=True)]
    stacks = [_relaid(x, lambda layout: ((), *layout)) for x in results[size:]]
    return rounds[-1][:size] + stacks


def _while(eqn: JaxprEqn, values: list[Value], walk: Walk) -> list[Value]:
    start = eqn.params["cond_nconsts"]
    end = start + eqn.params["body_nconsts"]

    def one_round(carry: list[Value]) -> list[Value]:
        walk(eqn.params["cond_jaxpr"], values[:start] + carry)
        return walk(eqn.params["body_jaxpr"], values[start:end] + carry)

    return [join(x) for x in zip(*_loop(one_round, values[end:]), strict=True)]


def _loop(
    one_round: Callable[[list[Value]], list[Value]], carry: list[Value], length: int = 0
) -> list[list[Value]]:
    """The results of each round, until a carry repeats or the loop ends."""
    seen, rounds = [], []
    while carry not in seen and len(rounds) != (length or None):
        seen.append(carry)
        rounds.append(one_round(carry))
        carry = rounds[-1][: len(carry)]
    return rounds


def _relaid(value: Value, change: Callable[[Layout], Layout]) -> Value:
    views = (view._replace(layout=change(view.layout)) for view in value.views)
    return value._replace(views=frozenset(views))
