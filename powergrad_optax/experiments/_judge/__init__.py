"""Which runs a trial makes, and what they show. A run is only a number here.

The `search` finds each optimizer's valley on one seed. Eight rounds on fresh seeds then
run near the lowest point of a smooth `curve`, and the final seeds run at that point.
None of these was seen before its rate was chosen, so the `verdicts` may use them all.
"""
