"""Where the power stops when one logit is fitted to the frequency of a class."""

import numpy as np
from scipy import optimize, stats


def learnt_frequency(frequency: float, batch_size: int, H: float) -> float:
    """The q at which sign(g)|g|^H has a mean of 0, for g = q - the batch's share."""
    counts = np.arange(batch_size + 1)
    chances = stats.binom.pmf(counts, batch_size, frequency)

    def mean_power(q: float) -> float:
        gradients = q - counts / batch_size
        return chances @ (np.sign(gradients) * abs(gradients) ** H)

    return optimize.brentq(mean_power, 0, 1, xtol=1e-15)
