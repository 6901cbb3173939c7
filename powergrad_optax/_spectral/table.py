"""`matrix_table`: what each leaf is read as, for people."""

import math
from typing import Any

from powergrad_optax._spectral import leaves, reading
from powergrad_optax._spectral.axes import Axes, resolve
from powergrad_optax._spectral.leaves import Shape


def matrix_table(params: Any, matrices: Any = None) -> str:
    """Shows which leaves `h_muon` takes for matrices, and which it leaves to Adam.

    Args:
        params: The parameters, or their shapes.
        matrices: As in `h_muon`.

    Returns:
        Each trained leaf's path, shape and rule, and the shares of the parameters.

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
    shapes = leaves.trained_shapes(found)
    rows, in_matrices = [("leaf", "shape", "rule")], 0
    for leaf, given in zip(
        found, leaves.flatten(resolve(matrices, params)), strict=True
    ):
        if leaf.is_trained:
            axes, ours = given.value, reading.read(leaf, shapes)
            remark = ours.remark if ours and ours.axes == axes else "your rule"
            rule = _describe(axes, leaf.shape) + (f" ({remark})" if remark else "")
            rows.append((leaf.name, str(leaf.shape), rule))
            in_matrices += math.prod(leaf.shape) if axes else 0
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    total = sum(map(math.prod, shapes.values()))
    share = in_matrices / max(total, 1)
    lines.append(
        f"Of {total:,} parameters, {share:.1%} are in matrices and {1 - share:.1%} go"
        " to Adam."
    )
    return "\n".join(lines)


def _describe(axes: Axes, shape: Shape) -> str:
    if axes is None:
        return "Adam"
    inputs, outputs = leaves.side_sizes(axes, shape)
    count = math.prod(shape) // max(inputs * outputs, 1)
    return (
        f"{'a matrix' if count == 1 else f'{count} matrices'} of {inputs} × {outputs}"
    )
