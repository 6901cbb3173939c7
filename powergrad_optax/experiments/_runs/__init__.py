"""What sweeps and trials share. Others import these modules by name.

`arguments` reads what both take. `traces` captures a function as it is now, `states`
handles an optimizer's state in a loop, and `programs` compiles. `devices` and `threads`
do the work under the caller's `settings`, and show its `progress`. `checkpoints` and
`storage` keep it, in `files` that a crash cannot tear, and `migrations` reads what
earlier releases kept. `resume` tells from the `evidence` whether saved runs still hold.
`text` lays out tables.
"""
