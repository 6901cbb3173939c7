"""A trial's `results` as a dataset, with any `faults`, the `advice` and a `summary`."""
