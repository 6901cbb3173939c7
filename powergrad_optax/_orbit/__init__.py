"""Reading an optimizer's state: the two-state orbit, and the point to evaluate."""

from powergrad_optax._orbit.evaluation import eval_params
from powergrad_optax._orbit.tracking import (
    OrbitState,
    orbit_midpoint,
    orbit_residual,
    track_orbit,
)

# Older pickles look for OrbitState in this module.
__all__ = [
    "OrbitState",
    "eval_params",
    "orbit_midpoint",
    "orbit_residual",
    "track_orbit",
]
