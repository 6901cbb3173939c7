"""Which runs a trial makes, and what they show. A run is only a number here.

1. On one seed, decades and then half decades find each optimizer's valley (`search`).
2. In eight rounds on fresh seeds, each runs a little above or below the lowest point
   of a smooth `curve` through its earlier runs.
3. The final seeds run at that lowest point.
4. No round or final run was seen before its rate was chosen, so a paired t interval
   may use them all (`verdicts`).
5. Each end of it moves out by what a better rate could still gain, and a verdict needs
   an interval that excludes a tie.
"""
