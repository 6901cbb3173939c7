"""The power of a matrix, and the reading of a model that finds its matrices."""

from powergrad_optax._spectral.axes import matrix_axes, resolve, warn_if_no_matrix
from powergrad_optax._spectral.table import matrix_table
from powergrad_optax._spectral.transform import (
    checked_arguments,
    scale_by_spectral_power,
    tree_power,
)

__all__ = [
    "checked_arguments",
    "matrix_axes",
    "matrix_table",
    "resolve",
    "scale_by_spectral_power",
    "tree_power",
    "warn_if_no_matrix",
]
