"""Does the power help on the unconstrained problems of CUTEst?

`run` solves those with up to 1,000 variables, and needs the `cutest` extra. `report`
prints the tables and draws the performance profiles.
"""

import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from studies import runner
from studies.cutest import report, solve

MOST_VARIABLES = 1000
# XLA counts over two million operations in a gradient of each. No other has a quarter.
TOO_COSTLY = "10FOLDTRLS", "DMN15102LS", "DMN15103LS", "INTEQNELS"


def load_problems() -> Iterator[solve.Problem]:
    try:
        import sif2jax  # It takes over a minute, and switches on float64.
    except ImportError:
        sys.exit("The problems are sif2jax's. Install them: pip install '.[cutest]'")
    for problem in sif2jax.unconstrained_minimisation_problems:
        if problem.num_variables() <= MOST_VARIABLES:
            yield solve.Problem(
                problem.name,
                lambda y, p=problem, args=problem.args: p.objective(y, args),
                np.asarray(problem.y0, np.float64),
            )


def run(study: runner.Study, problems: Iterable[solve.Problem] | None = None) -> None:
    done = {row["trial"] for row in study.read("problems") if not study.again}
    for problem in problems or load_problems():
        if problem.name in done:
            continue
        note = {"variables": problem.start.size, "half": report.half(problem.name)}
        try:
            if problem.name in TOO_COSTLY:
                raise solve.Unusable("its gradient costs too much")
            rows, facts = solve.solve(
                problem,
                checkpoint=study.checkpoints / problem.name,
                threads=study.threads,
            )
        except solve.Unusable as reason:
            rows, facts = [], {"left_out": str(reason)}
        study.write("methods", problem.name, rows)
        study.write("problems", problem.name, [note | facts])
        print(problem.name, note | facts, flush=True)


def main(argv: list[str] | None = None) -> None:
    parts = {"run": run, "report": report.write}
    runner.main(parts, Path(__file__).parent, __doc__, argv)


if __name__ == "__main__":
    main()
