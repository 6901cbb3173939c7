"""Whether saved numbers and recomputed ones differ only by rounding.

Another compiler rounds differently, and a chaotic run magnifies that without limit. So
a number that disagrees is computed a few more times, by twins whose inputs are nudged
by about a rounding error, and counts as changed only if that does not explain it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

FEW_TWINS = 6
_NUDGE = 8  # In units of the dtype's precision.
_EXPLAINED = 20  # A difference may be this many times the largest that a nudge made.


class Table(NamedTuple):
    """Each row is judged by itself."""

    numbers: np.ndarray
    fate: np.ndarray  # What must be equal, such as the way in which a run ended.


def agree(
    saved: Table,
    again: Table,
    allowed: np.ndarray,
    make_twins: Callable[[np.ndarray, int], Table],
    many_twins: int,
) -> bool:
    """`make_twins(rows, count)` gives those rows for each of `count` twins in turn."""
    gap = _distance(saved.numbers, again.numbers)
    is_other_fate = (saved.fate != again.fate).any(axis=1)
    odd = np.flatnonzero(is_other_fate | (gap > allowed).any(axis=1))
    if not len(odd):
        return True

    def explain(rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Whether a nudge moves each row as far as it differs, and if it is chaotic."""
        twins = make_twins(rows, count)
        numbers, fates = (x.reshape(count, len(rows), x.shape[1]) for x in twins)
        spread = _distance(numbers, again.numbers[rows]).max(axis=0)
        is_unsettled = (fates != again.fate[rows]).any(axis=(0, 2))
        is_near = (gap[rows] <= allowed[rows] + _EXPLAINED * spread).all(axis=1)
        is_chaotic = is_unsettled | (spread > 100 * allowed[rows]).any(axis=1)
        return is_unsettled | (is_near & ~is_other_fate[rows]), is_chaotic

    # A few twins cannot show all that chaos may do, so a rare surprise proves nothing
    # unless the row stays calm under many.
    is_explained, is_chaotic = explain(odd, FEW_TWINS)
    if (~is_explained).sum() > max(3, 0.1 * is_chaotic.sum()):
        return False
    calm = odd[~is_explained & ~is_chaotic]
    return not len(calm) or bool(np.logical_or(*explain(calm, many_twins)).all())


def nudge(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    size = _NUDGE * float(jnp.finfo(x.dtype).eps) * rng.uniform(-1, 1, x.shape)
    return (x.astype(float) * (1 + size)).astype(x.dtype)


def _distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        gap = np.nan_to_num(abs(a - b), nan=np.inf, posinf=np.inf)
    return np.where(np.isfinite(a) | np.isfinite(b), gap, 0)
