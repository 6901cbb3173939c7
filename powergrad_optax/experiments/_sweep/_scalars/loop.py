"""A sweep's loop over the expressions of a rule."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from powergrad_optax.experiments._sweep._scalars import expressions, kernel
from powergrad_optax.experiments._sweep._scalars.expressions import Expression
from powergrad_optax.experiments._sweep.program import ROUND
from powergrad_optax.experiments._sweep.rule import Rule, RunState, Shared

# Each further coordinate adds about a tenth of a second of compilation.
_MOST_COORDINATES = 4
# Unrolling takes a second or two of compilation, which only a wide block can repay.
_FEWEST_UNROLLED, _MOST_UNROLLED_OPS = 1 << 15, 2000


class Scalars(NamedTuple):
    """A rule on elements. Equal ones compute the same, so it can be a cache's key."""

    start: Expression
    step: Expression
    platform: str

    @staticmethod
    def separated(block: RunState) -> RunState:
        """With a column for each element, in place of each leaf in a list."""

        def separate(node: Any) -> Any:
            if not isinstance(node, list):
                return node
            rows = [x.reshape(len(x), math.prod(x.shape[1:])) for x in node]
            return [column for x in rows for column in x.T]

        return jax.tree.map(separate, block, is_leaf=lambda x: isinstance(x, list))

    def advance(self, *args: Any, one_kernel: bool = True) -> RunState:
        """It is a `Loop`, for blocks that have been `separated`."""
        one_kernel &= self.platform == "cpu"
        loop = functools.partial(_advance, self, one_kernel)
        return kernel.as_one_kernel(loop)(*args) if one_kernel else loop(*args)


def rewrite(rule: Rule, platform: str) -> Scalars | None:
    """None unless the rule is tiny, and made only of what is fully known."""
    if sum(x.size for x in rule.run.params) > _MOST_COORDINATES:
        return None
    try:
        start, step = (expressions.to_expression(part, platform) for part in rule)
    except expressions.Unsuited:
        return None
    return Scalars(start, step, platform)


def _advance(
    rule: Scalars,
    one_kernel: bool,
    block: RunState,
    data: Any,
    shared: Shared,
    t0: jax.Array,
    t1: jax.Array,
) -> RunState:
    width, varies = len(block.latest.before), _find_varying(rule, block)
    axes = [0 if differs else None for differs in varies]
    expression = _share_divisions(rule.step, _dependent(rule.step, varies))
    start_data, step_data = _elements(data[0]), _elements((shared, data[1]))

    def start(run: list[Any]) -> list[Any]:
        return expressions.evaluate(rule.start, [*run, *start_data])

    def step(t: jax.Array, run: list[Any]) -> list[Any]:
        store = kernel.store_shared(expression) if one_kernel else None
        return expressions.evaluate(expression, [*run, t, *step_data], store)

    columns, structure = jax.tree.flatten(block)
    run = [x if differs else x[0] for x, differs in zip(columns, varies, strict=True)]
    fresh = jax.vmap(start, (axes,), axes)(run)
    run = list(map(functools.partial(lax.select, t0 == 0), fresh, run))
    step_all = jax.vmap(step, (None, axes), axes)
    if rule.platform == "cuda":
        t0, run = _take_rounds(step_all, t0, t1, run, _choose_unroll(expression, width))
    run = lax.fori_loop(t0, t1, step_all, run)
    return structure.unflatten(x if x.ndim else lax.broadcast(x, [width]) for x in run)


def _take_rounds(
    step: Callable[..., Any], t0: jax.Array, t1: jax.Array, runs: Any, unroll: int
) -> tuple[jax.Array, Any]:
    """Takes the whole rounds of steps before t1, and returns where they end.

    At each turn of a loop of unknown length, a GPU waits for the host.
    """

    def one_round(_: jax.Array, carry: Any) -> Any:
        return lax.scan(one_step, carry, length=ROUND, unroll=unroll)[0]

    def one_step(carry: Any, _: None) -> tuple[Any, None]:
        return (carry[0] + 1, step(*carry)), None

    return lax.fori_loop(0, (t1 - t0) // ROUND, one_round, (t0, runs))


def _choose_unroll(step: Expression, width: int) -> int:
    """How many steps a GPU fuses into one kernel, which keeps the runs in registers."""
    ops = [step.ops[slot] for slot in expressions.needed_slots(step)]
    # Within a kernel, XLA may leave out the rounding of a narrow float between steps.
    is_narrow = any(op.dtype in (np.float16, jnp.bfloat16) for op in ops)
    if width < _FEWEST_UNROLLED or is_narrow:
        return 1
    return next(n for n in (8, 4, 2, 1) if n == 1 or n * len(ops) <= _MOST_UNROLLED_OPS)


def _elements(tree: Any) -> list[jax.Array]:
    rows = [lax.reshape(x, (x.size,)) for x in jax.tree.leaves(tree)]
    return [lax.index_in_dim(x, i, keepdims=False) for x in rows for i in range(x.size)]


def _find_varying(rule: Scalars, block: RunState) -> list[bool]:
    """Which elements can come to differ between runs. A step count cannot."""
    flags = jax.tree.map(lambda _: True, block)
    varies = jax.tree.leaves(flags._replace(state=[False] * len(block.state)))
    while True:
        before = varies
        for expression in rule.start, rule.step:
            slots = _dependent(expression, varies)
            pairs = zip(varies, expression.outputs, strict=True)
            varies = [flag or slot in slots for flag, slot in pairs]
        if varies == before:
            return varies


def _dependent(expression: Expression, marks: list[bool]) -> set[int]:
    """The slots that depend on the marked ones among its first inputs."""
    slots = {slot for slot, is_marked in enumerate(marks) if is_marked}
    for slot, op in enumerate(expression.ops):
        if not slots.isdisjoint(op.inputs):
            slots.add(slot)
    return slots


def _share_divisions(expression: Expression, varying: set[int]) -> Expression:
    """Divides once by what all runs share, such as Adam's bias correction.

    XLA does the same on a mesh alone, and results would then depend on the devices.
    """
    ops = list(expression.ops)
    for slot, op in enumerate(ops):
        if op.function == lax.div_p.bind and op.dtype in (np.float32, np.float64):
            above, below = op.inputs
            is_literal = ops[below].function is expressions.literal
            if above in varying and below not in varying and not is_literal:
                ops[slot] = op._replace(function=_times_inverse)
    return expression._replace(ops=tuple(ops))


def _times_inverse(above: jax.Array, below: jax.Array) -> jax.Array:
    return lax.mul(above, lax.reciprocal(below))
