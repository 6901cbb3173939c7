"""Which optimizer to recommend, given the verdicts. It reads only the result."""

import numpy as np
import xarray as xr

from powergrad_optax.experiments._judge.search import ROUNDS

# A run has collapsed if it is worse than a rival's worst by this ratio, or by so many
# times the lead that its own median has over that run.
COLLAPSE_RATIO, COLLAPSE_LEADS = 3, 5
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
    finals, rates = sign * result["value"].values, result["rate"].values
    seeds = result["tuning_seed"].values
    rounds = sign * result["tuning_value"].values[..., (seeds >= 1) & (seeds <= ROUNDS)]
    tried = np.hstack([result["tuning_value"].values.ravel(), sign * finals.ravel()])
    has_one_sign = not {-1, 1} <= set(np.sign(tried[np.isfinite(tried)]))
    found = np.full(len(finals), np.nan)
    for i, rate in enumerate(result["learning_rate"].values):
        median, near = np.median(finals[i]), (rates <= rate) & (rates * _NEAR >= rate)
        for j in range(len(finals)) if i == baseline else [baseline]:
            for mine, theirs in (
                (_worst(rounds[i, near]), _worst(finals[j], rounds[j])),
                (_worst(finals[i]), _worst(finals[j])),
            ):
                if j != i and _is_far_worse(mine, median, theirs, has_one_sign):
                    found[i] = mine
    return sign * np.where(np.isinf(finals).any(1), np.inf, found)


def _is_far_worse(cost: float, median: float, rival: float, has_one_sign: bool) -> bool:
    """Than both the rival's worst cost and the optimizer's own median.

    A ratio means something only for values that never cross zero.
    """
    usual, lead = max(median, rival), abs(rival - median)
    if not -np.inf < usual < cost:
        return False
    if cost - usual > COLLAPSE_LEADS * lead:
        return True
    low, high = sorted([abs(cost), abs(usual)])
    return has_one_sign and high > COLLAPSE_RATIO * low


def _worst(*costs: np.ndarray) -> float:
    """Of those that are finite."""
    return max(x.max(initial=-np.inf, where=np.isfinite(x)) for x in costs)


def _baseline(result: xr.Dataset) -> int:
    return list(result["optimizer"].values).index(result.attrs["baseline"])
