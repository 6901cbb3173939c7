"""A trial's `results` as a dataset, with any `faults`, and their `summary`."""
