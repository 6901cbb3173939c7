"""The commands, and reading what people type."""

from powergrad_optax.experiments._cli.commands import compare, reproduce

__all__ = ["compare", "reproduce"]
