"""How often `trial`'s search and judge are wrong, on curves whose truth is known.

Run as `python -m benchmarks.advice`. Nothing is trained, and nothing is timed.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from benchmarks import timing
from powergrad_optax.experiments._trial import judge, search

ROUNDING, START = 6e-6, 1e4
TRIALS = 400


def valley(x: float) -> float:
    return np.exp(min(x**2, 9))


# The value at x decades from the best rate. Each trial draws its own frequency w.
CURVES = {
    "valley": lambda x, w: valley(x),
    "sharp": lambda x, w: np.exp(min(6 * abs(x), 9)),
    "cliff": lambda x, w: np.exp(min(-2 * x, 9)) if x < 0 else math.inf,
    "flat": lambda x, w: valley(max(abs(x) - 1, 0)),
    "negative": lambda x, w: valley(x) - 50,
    "ripples": lambda x, w: valley(x) * (1.05 + np.sin(w * x)),
    "chaos": lambda x, w: (
        valley(x) * np.random.default_rng(hash(x) % 2**32).chisquare(2)
    ),
}


def tune(
    value: Callable[[float, int], float], guess: int | None = None
) -> search.Tuning:
    """`value(decades, seed)` stands for a run and, without a guess, for the scout's."""
    plan, answers = search.search(ROUNDING), None

    def run(place: int | None, seed: int) -> float | search.Guess:
        if place is not None:
            return float(value(math.log10(search.rate_at(place)), seed))
        if guess is not None:
            return search.Guess(guess * search.DECADE, START)
        return search.scout(lambda place: run(place, seed), START, ROUNDING)

    try:
        while True:
            answers = [run(*request) for request in plan.send(answers)]
    except StopIteration as end:
        return end.value


def simulate(
    rng: np.random.Generator,
    curve: str,
    noise: float,
    arms: Sequence[tuple[float, float]],
    seeds: int = 5,
) -> list[str]:
    """The verdicts on `arms`, each a factor on the rate and one on the value."""
    centre, w = rng.uniform(-5, 0), rng.uniform(10, 60)
    shared, tunings, values = rng.normal(0, 3 * noise, 9 + seeds), [], []
    for faster, worse in arms:

        def value(
            x: float, seed: int, faster: float = faster, worse: float = worse
        ) -> float:
            y = worse * CURVES[curve](x + math.log10(faster) - centre, w)
            luck = shared[seed] + rng.normal(0, noise)
            return y * np.exp(luck) if y > 0 else y + luck

        tunings.append(tune(value, guess=round(centre + rng.uniform(-2, 2))))
        best = math.log10(search.rate_at(tunings[-1].best))
        values.append([value(best, 9 + seed) for seed in range(seeds)])
    return [row[0].verdict for row in judge.judge(np.array(values), tunings, ROUNDING)]


def main() -> None:
    rng = np.random.default_rng(0)

    def share(curve: str, noise: float, seeds: int, factor: float) -> str:
        arms = (1, 1), (1.7, factor)
        found = [simulate(rng, curve, noise, arms, seeds)[1] for _ in range(TRIALS)]
        return f"{found.count('better') / TRIALS:.1%}"

    equal = {"no noise": (0, 5), "noise 0.2": (0.2, 5), "30 seeds": (0.2, 30)}
    twofold = {"no noise": (0, 5), "noise 0.1": (0.1, 5)}
    timing.header(
        "curve", *(f"equal, {k}" for k in equal), *(f"2×, {k}" for k in twofold)
    )
    for curve in CURVES:
        factor = 2 if curve == "negative" else 0.5
        false = (share(curve, *case, 1) for case in equal.values())
        timing.row(curve, *false, *(share(curve, *x, factor) for x in twofold.values()))


if __name__ == "__main__":
    main()
