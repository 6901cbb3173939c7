"""What sweeps and trials share."""
