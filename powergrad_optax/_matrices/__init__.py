"""Which leaves of a model are matrices: by their use, by their names, or by rule."""

from powergrad_optax._matrices.axes import (
    checks_sides,
    for_optimizer,
    matrix_axes,
    resolve,
)
from powergrad_optax._matrices.found import find_matrices
from powergrad_optax._matrices.leaves import side_sizes, sides
from powergrad_optax._matrices.table import matrix_table

__all__ = [
    "checks_sides",
    "find_matrices",
    "for_optimizer",
    "matrix_axes",
    "matrix_table",
    "resolve",
    "side_sizes",
    "sides",
]
