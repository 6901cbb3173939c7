"""The power of a number: its meaning, its fast kernels and its transformations."""

from powergrad_optax._elementwise.power import signed_power
from powergrad_optax._elementwise.transforms import (
    exponent_schedule,
    power_gradient,
    scale_by_power,
    scale_by_power_schedule,
)

__all__ = [
    "exponent_schedule",
    "power_gradient",
    "scale_by_power",
    "scale_by_power_schedule",
    "signed_power",
]
