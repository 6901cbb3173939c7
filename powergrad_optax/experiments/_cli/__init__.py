"""The commands, and reading what people type."""
