"""Whole optimizers, with their moments and momenta."""

from powergrad_optax._optimizers.nesterov import NesterovState
from powergrad_optax._optimizers.paper import h_adam, h_amsgrad, h_gd, h_nag, ht_adam

__all__ = ["NesterovState", "h_adam", "h_amsgrad", "h_gd", "h_nag", "ht_adam"]
