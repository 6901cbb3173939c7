"""Older pickles of `h_nag`'s state look for its class in this module."""

from powergrad_optax._optimizers import NesterovState

__all__ = ["NesterovState"]
