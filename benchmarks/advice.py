"""How often a trial's verdicts are right, where the truth is known.

Run as `python -m benchmarks.advice [recorded|made-up]`. Nothing is trained or timed:
`trial_loop` looks its runs up in the recordings of `benchmarks.record`, or computes
them from a made-up curve.
"""

import math
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from benchmarks import timing
from powergrad_optax import experiments

TRIALS = 400
RECORDINGS = sorted((Path(__file__).parent / "recordings").glob("*.npz"))

# One optimizer: the value at a rate's base-10 logarithm, on the n-th seed of a trial.
Arm = Callable[[float, int], float]


def run_trial(arms: Sequence[Arm], guess: float, **options: object) -> xr.Dataset:
    seen: dict[int, int] = {}

    def train(tx: tuple[Arm, float], seed: int) -> float:
        arm, rate = tx
        return arm(math.log10(rate), seen.setdefault(seed, len(seen)))

    def factory_of(arm: Arm) -> Callable[[float], tuple[Arm, float]]:
        return lambda learning_rate: (arm, learning_rate)

    return experiments.trial_loop(
        train,
        100,
        optimizers={f"arm {i}": factory_of(arm) for i, arm in enumerate(arms)},
        schedule=lambda rate, steps: rate,
        learning_rate=10**guess,
        progress=False,
        **options,
    )


def is_decided(verdicts: Iterable[str]) -> bool:
    return any(verdict in ("better", "worse") for verdict in verdicts)


def valley(x: float) -> float:
    return math.exp(min(x**2, 9))


def chaos(x: float, trial: int) -> float:
    """A random number for each rate, which all seeds share."""
    return np.random.default_rng([trial, round(1e4 * x) % 2**32]).chisquare(2)


# The value at x decades from the best rate. Each trial draws its own whole number k.
CURVES: dict[str, Callable[[float, int], float]] = {
    "valley": lambda x, k: valley(x),
    "flat": lambda x, k: valley(max(abs(x) - 1, 0)),
    "negative": lambda x, k: valley(x) - 50,
    "cliff": lambda x, k: math.exp(min(-2 * x, 9)) if x < 0 else math.inf,
    "sharp": lambda x, k: math.exp(min(6 * abs(x), 9)),
    "ripples": lambda x, k: valley(x) * (1.05 + math.sin((10 + k / 20) * x)),
    "chaos": lambda x, k: valley(x) * chaos(x, k),
}


def made_up(
    rng: np.random.Generator,
    curves: Sequence[str],
    noise: float,
    gain: float = 1,
    **options: object,
) -> list[str]:
    """The verdicts on arms whose best rates differ. `gain` divides the second."""
    centre, k = rng.uniform(-5, 0), int(rng.integers(1000))
    luck_of_seed = rng.normal(0, 3 * noise, 100)

    def arm(curve: str, best: float, gain: float) -> Arm:
        def value(decades: float, seed: int) -> float:
            y = CURVES[curve](decades - best, k)
            luck = luck_of_seed[seed] + rng.normal(0, noise) - math.log(gain)
            return y * math.exp(luck) if y > 0 else y + luck

        return value

    arms = [
        arm(curve, centre + rng.uniform(-0.5, 0.5), gain if i == 1 else 1)
        for i, curve in enumerate(curves)
    ]
    result = run_trial(arms, centre + rng.uniform(-2, 2), **options)
    return list(result["verdict"].values)


def on_plateau(rng: np.random.Generator, **options: object) -> list[str]:
    """The verdicts on two equal classifiers, from a first guess at which both fail."""
    best = rng.choice([-1, 1]) * rng.uniform(2, 6)

    def accuracy(decades: float, seed: int) -> float:
        return rng.binomial(200, 0.1 + 0.8 / valley(decades - best)) / 200

    result = run_trial([accuracy] * 2, 0, maximize=True, **options)
    return list(result["verdict"].values)


class Recording(NamedTuple):
    decades: np.ndarray  # By optimizer and rate.
    costs: np.ndarray  # And by seed. They are logarithms, unless a value is negative.
    is_log: bool

    def arm(self, i: int, order: np.ndarray, shift: float = 0, gain: float = 1) -> Arm:
        """Optimizer `i`, from the nearest recorded rate, with its seeds in `order`."""
        decades = self.decades[i]

        def value(x: float, seed: int) -> float:
            costs = self.costs[i, :, order[seed % len(order)]]
            nearest = np.abs(decades - x - shift).argmin()
            cost = costs[nearest]
            if abs(decades[nearest] - x - shift) > 1 / 32:
                cost = np.interp(x + shift, decades, costs)
            if cost >= _DIVERGED:
                return math.inf
            return math.exp(cost) / gain if self.is_log else cost - math.log(gain)

        return value

    def best(self, i: int) -> tuple[float, float]:
        """The best rate's logarithm, and the mean cost there."""
        means = self.costs[i].mean(1)
        return self.decades[i, means.argmin()], means.min()


_DIVERGED = 60.0


def load(path: Path) -> Recording:
    with np.load(path) as table:
        decades, values = table["decades"], table["value"].astype(float)
    is_log = bool((values > 0).all())
    costs = np.log(values) if is_log else values
    return Recording(decades, np.minimum(costs, 2 * _DIVERGED), is_log)


def as_recorded(rng: np.random.Generator, recording: Recording) -> list[bool]:
    """For each true gap of 10% or more, whether it got the right verdict."""
    count, _, seeds = recording.costs.shape
    order, (guess, baseline) = rng.permutation(seeds), recording.best(0)
    arms = [recording.arm(i, order) for i in range(count)]
    verdicts = run_trial(arms, guess + rng.uniform(-1, 1))["verdict"].values
    gaps = [recording.best(i)[1] - baseline for i in range(count)]
    return [
        verdict == ("better" if gap < 0 else "worse")
        for verdict, gap in zip(verdicts, gaps, strict=True)
        if abs(gap) >= math.log(1.1)
    ]


def copies(
    rng: np.random.Generator, recording: Recording, gain: float = 1, **options: object
) -> xr.Dataset:
    """Five of one optimizer, with shifted rates and shuffled seeds.

    `gain` divides the second's values.
    """
    count, _, seeds = recording.costs.shape
    i = int(rng.integers(count))
    arms = [
        recording.arm(i, rng.permutation(seeds), rng.uniform(-0.5, 0.5), factor)
        for factor in (1, gain, 1, 1, 1)
    ]
    return run_trial(arms, recording.best(i)[0] + rng.uniform(-1, 1), **options)


def report_recorded() -> None:
    rng = np.random.default_rng(0)
    columns = "real gaps", "1.25×", "2×", "false", "false, 15 seeds", "runs"
    timing.header("model", *columns)
    for path in RECORDINGS:
        recording = load(path)
        real = [x for _ in range(TRIALS) for x in as_recorded(rng, recording)]
        shares = [np.mean(real) if real else math.nan]
        for gain in 1.25, 2:
            results = (copies(rng, recording, gain) for _ in range(TRIALS))
            shares.append(np.mean([x["verdict"][1] == "better" for x in results]))
        equal = [copies(rng, recording) for _ in range(TRIALS)]
        more = [copies(rng, recording, seeds=15) for _ in range(TRIALS)]
        for results in equal, more:
            shares.append(np.mean([is_decided(x["verdict"].values) for x in results]))
        runs = np.mean([x["run_rate"].count("run") for x in equal])
        timing.row(path.stem, *(f"{x:.1%}" for x in shares), f"{runs:.1f}")


def report_made_up() -> None:
    rng = np.random.default_rng(0)
    cases = {
        "equal, no noise": {"noise": 0},
        "equal, noise 0.2": {"noise": 0.2},
        "the same, 30 seeds": {"noise": 0.2, "seeds": 30},
        "the same, 10 runs": {"noise": 0.2, "max_runs": 10},
        "2×, no noise": {"noise": 0, "gain": 2},
        "2×, noise 0.1": {"noise": 0.1, "gain": 2},
    }
    timing.header("curves", *cases)
    unlike = ["valley", "flat"], ["sharp", "flat"]
    for pair in *([curve] * 2 for curve in CURVES), *unlike:
        shares = []
        for case in cases.values():
            trials = [made_up(rng, pair, **case) for _ in range(TRIALS)]
            counts = (lambda x: x[1] == "better") if "gain" in case else is_decided
            shares.append(np.mean(list(map(counts, trials))))
        timing.row(", then ".join(dict.fromkeys(pair)), *(f"{x:.1%}" for x in shares))
    share = np.mean([is_decided(on_plateau(rng)) for _ in range(TRIALS)])
    print(f"\nFrom a plateau, equal optimizers get a verdict in {share:.1%} of trials.")


if __name__ == "__main__":
    reports = {"recorded": report_recorded, "made-up": report_made_up}
    for name in sys.argv[1:] or reports:
        reports[name]()
