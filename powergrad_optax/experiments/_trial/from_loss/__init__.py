"""`trial`, which makes each run itself.

`problem` and `updates` trace the user's functions on a `model` and its `batches`, and
`schedules` checks that each run ends its own. `training` makes the runs, from a rate
that the `scout` has guessed. `clues` finds what may explain a poor result.
"""
