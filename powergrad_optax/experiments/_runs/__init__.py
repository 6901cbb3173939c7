"""What sweeps and trials share. Others import these modules by name.

`arguments` reads what both take, and `notes` warns of it. `traces` captures a function
as it is now, `states` makes a loop's state fit its steps, and `programs` compiles.
`devices` and `threads` do the work, within the `machine` and under the caller's
`settings`, and show its `progress`. `checkpoints` and `storage` keep it, in `files`
that a crash cannot tear, and `resume` tells from its `evidence` whether it still holds.
`text` lays out tables.
"""
