"""The power in a learnt basis: the bases, one leaf's step, and the transformation."""

from powergrad_optax._soap.transform import scale_by_soap

__all__ = ["scale_by_soap"]
