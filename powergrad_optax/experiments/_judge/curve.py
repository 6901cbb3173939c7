"""A smooth curve of the cost against the rate: a small Gaussian process."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

# The curve is the average over these settings, each weighted by its likelihood.
_LENGTH, _RUN_NOISE, _SEED_NOISE = np.transpose(
    [
        (length, noise, noise * seed_factor)
        for length, noise, seed_factor in itertools.product(
            (0.7, 1.5), (0.01, 0.03, 0.06, 0.12, 0.25, 0.5), (0.5, 3)
        )
    ]
)[..., None, None]
_HIGHEST = 3.0  # Beyond about ten times the usual rise, a run is simply bad.


class Curve(NamedTuple):
    """Its `height` and `error` are on a scale that flattens high costs."""

    height: np.ndarray
    error: np.ndarray  # The standard error of the rise from the first rate to each.
    unit: float

    def cost(self, errors: float = 0) -> np.ndarray:
        """So many standard errors above the fit, counted from the lowest run."""
        return self.unit * np.sinh(self.height + errors * self.error)


def fit(costs: Mapping[Any, float], rates: np.ndarray) -> Curve:
    """The curve at `rates`. Neither the costs' scale nor their zero matters to it."""
    heights, unit = _flatten(np.array(list(costs.values())))
    known, wanted = np.log10([run.rate for run in costs]), np.log10(rates)
    seeds = np.array([run.seed for run in costs])
    covariance = (
        _kernel(known, known)
        + _RUN_NOISE**2 * np.eye(len(known))
        + _SEED_NOISE**2 * (seeds[:, None] == seeds)
    )
    inverse, centred = np.linalg.inv(covariance), heights - heights.mean()
    solved = inverse @ centred
    amplitude = np.maximum(solved @ centred / len(known), 1e-12)
    misfit = len(known) * np.log(amplitude) + np.linalg.slogdet(covariance)[1]
    weights = np.exp((misfit.min() - misfit) / 2)
    weights /= weights.sum()

    cross = _kernel(wanted, known)
    height = heights.mean() + weights @ (cross @ solved[..., None])[..., 0]
    rises, to_first = cross - cross[:, :1], _kernel(wanted, wanted[:1])[..., 0]
    variance = 2 * (to_first[:, :1] - to_first) - ((rises @ inverse) * rises).sum(-1)
    return Curve(height, np.sqrt(weights * amplitude @ np.maximum(variance, 0)), unit)


def grid(lowest: float, highest: float) -> np.ndarray:
    """64 rates to a decade, from `highest` down."""
    count = round(64 * max(math.log10(highest / lowest), 0))
    return highest * 10 ** (-np.arange(count + 1) / 64)


def _flatten(costs: np.ndarray) -> tuple[np.ndarray, float]:
    """Linear near the lowest cost, then logarithmic, and at last level."""
    with np.errstate(over="ignore"):
        rises = costs - costs.min()
        finite = rises[np.isfinite(rises)]
        unit = float(np.median(finite) or min(finite[finite > 0], default=0))
        return np.minimum(np.arcsinh(rises / (unit or 1)), _HIGHEST), unit


def _kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Matérn's of order 3/2, plus a constant for the curve's unknown level."""
    distance = np.abs(a[:, None] - b) * math.sqrt(3) / _LENGTH
    return (1 + distance) * np.exp(-distance) + 10
