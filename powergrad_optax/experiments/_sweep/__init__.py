"""Many starts on one function."""
