"""Which optimizer to recommend, given the verdicts. It reads only the result."""

import numpy as np
import xarray as xr

from powergrad_optax.experiments._judge.search import ROUNDS, noise_level

# A run has collapsed if it lies so many median absolute deviations above its median,
_DEVIATIONS = 10
# and is worse than a rival's worst run by this ratio, or this share of training's gain.
_RATIO, _SHARE = 3, 0.25
_NEAR = 1.25  # Rounds within this factor below the advised rate speak for it too.


def advise(result: xr.Dataset) -> xr.Dataset:
    """Sets `recommended` and `withheld`. Advice that has been withheld stays so."""
    names, verdicts = result["optimizer"].values, result["verdict"].values
    baseline, is_safe = _baseline(result), np.isnan(find_collapses(result))
    better = (i for i in rank(result) if verdicts[i] == "better" and is_safe[i])
    best = next(better, baseline)
    withheld = (
        result.attrs["withheld"] or result["fault"].values[best] or not is_safe[best]
    )
    chosen = str(names[baseline if withheld else best])
    return result.assign_attrs(recommended=chosen, withheld=int(bool(withheld)))


def rank(result: xr.Dataset) -> np.ndarray:
    """From best to worst: by diverged runs, then by the effect, then by the values."""
    sign = -1 if result.attrs["maximize"] else 1
    costs, effects = sign * result["value"].values, sign * result["effect"].values
    return np.lexsort((np.median(costs, axis=1), effects, np.isinf(costs).sum(1)))


def find_collapses(result: xr.Dataset) -> np.ndarray:
    """The value of each optimizer's run that diverged or collapsed, or else NaN.

    A seed that is hard for all is no collapse, so each is held against the baseline,
    and the baseline against each of the others.
    """
    sign, baseline = -1 if result.attrs["maximize"] else 1, _baseline(result)
    finals, tuning = sign * result["value"].values, sign * result["tuning_value"].values
    rates, seeds = result["rate"].values, result["tuning_seed"].values
    rounds = tuning[..., (seeds >= 1) & (seeds <= ROUNDS)]
    tried = np.hstack([tuning.ravel(), finals.ravel()])
    has_one_sign = not {-1, 1} <= set(np.sign(tried[np.isfinite(tried)]))
    found = np.where(np.isinf(finals).any(1), np.inf, np.nan)
    sound = np.flatnonzero(np.isfinite(finals).any(1))
    for i in np.flatnonzero(np.isnan(found)):
        rate, median = result["learning_rate"].values[i], np.median(finals[i])
        near = rounds[i, (rates <= rate) & (rates * _NEAR >= rate)]
        noise = noise_level([*finals[i], *rounds[i].ravel()], _DEVIATIONS)
        gain = tuning[i][np.isfinite(tuning[i])][0] - median  # Over the lowest rate.
        rivals = [j for j in sound if j != i and baseline in (i, j)]
        for mine, theirs in (
            (_worst(near), [_worst(finals[j], rounds[j]) for j in rivals]),
            (_worst(finals[i]), [_worst(finals[j]) for j in rivals]),
        ):
            usual = max(median, min(theirs, default=median))
            low, high = sorted([abs(mine), abs(usual)])
            is_far = mine - usual > _SHARE * gain or (
                has_one_sign and high > _RATIO * low
            )
            if mine > max(noise, usual) and is_far:
                found[i] = mine
    return sign * found


def _worst(*costs: np.ndarray) -> float:
    """Of those that are finite."""
    return max(x.max(initial=-np.inf, where=np.isfinite(x)) for x in costs)


def _baseline(result: xr.Dataset) -> int:
    return list(result["optimizer"].values).index(result.attrs["baseline"])
