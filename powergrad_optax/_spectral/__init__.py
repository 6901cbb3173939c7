"""The power of a matrix."""

from powergrad_optax._spectral.transform import (
    checked_arguments,
    scale_by_spectral_power,
    tree_power,
)

__all__ = ["checked_arguments", "scale_by_spectral_power", "tree_power"]
