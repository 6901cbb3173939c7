"""The paper's experiments. Others import these modules by name.

`runs` makes the data with the paper's `methods`. The `rule` judges the `claims`, and
`report` and `figures` show the outcome.
"""
