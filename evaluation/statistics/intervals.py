"""Estimates and intervals from independent replications."""

import math

import numpy as np
import scipy  # its sub-packages load on first use

from sojourn.envs.support.arrays import Floats

_STEEPEST_SLOPE = 4.0  # that of a good control variate is 1
_IMPLAUSIBLE = 0.999999  # a quantile that chance all but never passes
_FEW, _NEARLY_NONE = 3, 0.15  # without its 3 farthest, a normal sample keeps 0.8 of its spread


def half_width(samples: Floats, quantile: float = 0.975) -> float:
    """That of Student's interval for their mean."""
    error = samples.std(ddof=1) / math.sqrt(len(samples))
    return float(scipy.special.stdtrit(len(samples) - 1, quantile) * error)


def skewed_half_width(samples: Floats) -> float:
    """That of a 95% interval, on the longer side of one that allows for skewness.

    The cost of a busy queue is skewed, and Student's interval for it covers about 91% of the time.
    The correction is the first term of the Cornish-Fisher expansion of Student's statistic.
    """
    if is_flat(samples):
        return half_width(samples)
    count, quantile = len(samples), float(scipy.special.stdtrit(len(samples) - 1, 0.975))
    skewness = abs(float(np.mean(((samples - samples.mean()) / samples.std()) ** 3)))
    shift = skewness * (2 * quantile**2 + 1) / (6 * math.sqrt(count))
    return half_width(samples) * (1 + shift / quantile)


def ratio_batches(rewards: Floats, lengths: Floats) -> Floats:
    """The ratio of the sums, plus each batch's part in its error (the delta method)."""
    ratio = rewards.sum() / lengths.sum()
    return np.asarray(ratio + (rewards - ratio * lengths) / lengths.mean())


def less_control(batches: Floats, surprises: Floats) -> Floats:
    """Each half is corrected by the slope found in the other, so that no bias comes in."""
    corrected = batches.copy()
    half = len(batches) // 2
    for own, other in ((slice(half), slice(half, None)), (slice(half, None), slice(half))):
        # Surprises have mean 0. If these plainly do not, the event that balances them never came,
        # and what spread they have says nothing of the slope.
        if abs(surprises[other].mean()) < half_width(surprises[other], _IMPLAUSIBLE):
            centred = surprises[other] - surprises[other].mean()
            slope = centred @ (batches[other] - batches[other].mean()) / (centred @ centred)
            corrected[own] -= surprises[own] * np.clip(slope, -_STEEPEST_SLOPE, _STEEPEST_SLOPE)
    return corrected


def is_flat(samples: Floats) -> bool:
    """Whether they differ by rounding alone."""
    return bool(np.ptp(samples) <= 1e-11 * np.abs(samples).max())


def rests_on_few(samples: Floats) -> bool:
    """Whether nearly all their spread comes from so few of them that it cannot be judged."""
    ordinary = samples[np.argsort(np.abs(samples - np.median(samples)))[:-_FEW]]
    return not is_flat(samples) and bool(ordinary.std() < _NEARLY_NONE * samples.std())
