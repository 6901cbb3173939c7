"""`trial`, which makes each run itself.

`problem` and `updates` trace the user's functions on a `model` and its `batches`, and
`checks` looks for mistakes. `training` makes the runs, from a rate that the `scout` has
guessed, and `resume` tells whether a checkpoint is this trial's.
"""
