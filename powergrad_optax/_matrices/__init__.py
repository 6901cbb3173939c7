"""Which leaves of a model are matrices: by their use, by their names, or by rule."""

from powergrad_optax._matrices.axes import for_optimizer, matrix_axes
from powergrad_optax._matrices.found import find_matrices
from powergrad_optax._matrices.leaves import side_sizes, sides
from powergrad_optax._matrices.table import matrix_table

__all__ = [
    "find_matrices",
    "for_optimizer",
    "matrix_axes",
    "matrix_table",
    "side_sizes",
    "sides",
]
