"""`matrix_table`: what each leaf is read as, for people."""

import math
from typing import Any

from powergrad_optax._matrices import doubts, leaves
from powergrad_optax._matrices.axes import resolve
from powergrad_optax._matrices.found import FoundMatrices
from powergrad_optax._matrices.leaves import Axes, Reading, Shape
from powergrad_optax._matrices.refusal import NeedsRulesError
from powergrad_optax._matrices.rules import YOURS


def matrix_table(params: Any, matrices: Any = None) -> str:
    """Shows which leaves `h_muon` takes for matrices, and which it leaves to Adam.

    Args:
        params: The parameters, or their shapes.
        matrices: As in `h_muon`.

    Returns:
        Each trained leaf's path, shape and rule, and the shares of the parameters. The
        row of a leaf that cannot be read says that it needs a rule.

    Examples:
        >>> import jax.numpy as jnp, powergrad_optax as pg
        >>> params = {"embed": jnp.ones((8, 4)), "mix": jnp.ones((4, 24))}
        >>> print(pg.matrix_table(params))
        leaf   shape    rule
        embed  (8, 4)   Adam (an embedding)
        mix    (4, 24)  a matrix of 4 × 24 (a guess)
        Of 128 parameters, 75.0% are in matrices and 25.0% go to Adam.
    """
    found = leaves.flatten(params)
    rows, total, in_matrices, unread = [("leaf", "shape", "rule")], 0, 0, 0
    for leaf, (axes, remark, doubt) in zip(found, _read(params, matrices), strict=True):
        if leaf.is_trained:
            rule = "needs a rule" if doubt else _describe(axes, leaf.shape)
            rule += f" ({doubt or remark})" if doubt or remark else ""
            rows.append((leaf.name, str(leaf.shape), rule))
            size = math.prod(leaf.shape)
            total += size
            unread += size if doubt else 0
            in_matrices += size if axes and not doubt else 0
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    share, left = in_matrices / max(total, 1), unread / max(total, 1)
    lines.append(
        f"Of {total:,} parameters, {share:.1%} are in matrices and"
        f" {abs(1 - share - left):.1%} go to Adam."
    )
    if unread:
        lines.append("For the others, give rules or use pg.find_matrices.")
    return "\n".join(lines)


def _read(params: Any, matrices: Any) -> list[Reading]:
    if isinstance(matrices, FoundMatrices):
        return matrices.read(params)
    found = leaves.flatten(params)
    try:
        given = leaves.flatten(resolve(matrices, params))
    except NeedsRulesError as error:
        if any(leaf.path not in error.readings for leaf in found):
            raise  # The user's function read another tree.
        return [error.readings[leaf.path] for leaf in found]
    return [
        ours if ours.axes == x.value and not ours.doubt else Reading(x.value, YOURS)
        for ours, x in zip(doubts.read(found), given, strict=True)
    ]


def _describe(axes: Axes, shape: Shape) -> str:
    if axes is None:
        return "Adam"
    inputs, outputs = leaves.side_sizes(axes, shape)
    count = math.prod(shape) // max(inputs * outputs, 1)
    return (
        f"{'a matrix' if count == 1 else f'{count} matrices'} of {inputs} × {outputs}"
    )
