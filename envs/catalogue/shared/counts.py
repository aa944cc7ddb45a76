"""The events of a Poisson process during a stay of gamma length.

Let the length have shape a and scale s, and the process rate r. The count n is then negative
binomial, and given n the length is gamma with shape a + n and scale s / (1 + r s).
"""

import math

import numpy as np

from sojourn.envs.support.arrays import Floats
from sojourn.envs.support.errors import TooLargeError

NEGLIGIBLE = 1e-7
MAX_OUTCOMES = 200_000
_NEARLY_FIXED = 1e-4  # below this cv the negative binomial loses its digits


def counts_during(mean: float, cv: float, rate: float) -> Floats:
    """For each count from 0: its probability, and the mean and cv of the length given it.

    The last row stands for all later counts too, which together are less likely than NEGLIGIBLE.
    """
    from scipy import stats  # slow to import

    fixed, scale = cv < _NEARLY_FIXED, mean * cv**2
    law = stats.poisson(rate * mean) if fixed else stats.nbinom(cv**-2, 1 / (1 + rate * scale))
    largest = int(law.isf(NEGLIGIBLE))
    require_few_outcomes(largest + 1, "Shorten the stays, or lower their cv.")
    counts = np.arange(largest + 1)
    probabilities = np.r_[law.pmf(counts[:-1]), law.sf(largest - 1)]
    if fixed:
        return np.column_stack(np.broadcast_arrays(probabilities, mean, cv))
    shapes = cv**-2 + counts
    return np.column_stack([probabilities, shapes * scale / (1 + rate * scale), shapes**-0.5])


def require_few_outcomes(count: int, remedy: str) -> None:
    if count > MAX_OUTCOMES:
        raise TooLargeError(
            f"One stay would have about 1e{math.log10(count):.0f} outcomes, and the limit is "
            f"{MAX_OUTCOMES:,}. {remedy}"
        )
