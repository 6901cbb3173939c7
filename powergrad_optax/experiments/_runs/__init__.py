"""What sweeps and trials share. Others import these modules by name.

`arguments` reads what both take. `traces` captures a function as it is now, `identity`
compares traces, and `programs` compiles each once. `devices` and `threads` do the work.
`checkpoints` and `storage` keep it, in `files` that a crash cannot tear. `text` lays
out tables.
"""
