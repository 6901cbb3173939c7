"""The power in a learnt basis. The method is in `rule.py`."""

from powergrad_optax._soap.transform import scale_by_soap, soap_link

__all__ = ["scale_by_soap", "soap_link"]
