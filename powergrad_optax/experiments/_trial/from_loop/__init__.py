"""`trial_loop`, which leaves each run to the user's own training loop."""
