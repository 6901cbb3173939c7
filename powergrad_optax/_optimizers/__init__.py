"""Whole optimizers, with their moments and momenta."""

from powergrad_optax._optimizers.muon import h_muon
from powergrad_optax._optimizers.nesterov import NesterovState
from powergrad_optax._optimizers.paper import h_adam, h_amsgrad, h_gd, h_nag, ht_adam
from powergrad_optax._optimizers.powerstep import power_step
from powergrad_optax._optimizers.soap import h_soap

__all__ = [
    "NesterovState",
    "h_adam",
    "h_amsgrad",
    "h_gd",
    "h_muon",
    "h_nag",
    "h_soap",
    "ht_adam",
    "power_step",
]
