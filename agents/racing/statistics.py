"""Estimates from independent replications, with their intervals, and the definition of a gap."""

import math
from typing import NamedTuple

import numpy as np
import scipy  # its sub-packages load on first use

from sojourn.envs.support.arrays import Floats

_STEEPEST_SLOPE = 4.0  # that of a good control variate is 1
_SIGNIFICANT, _IMPLAUSIBLE = 2.0, 4.0  # standard errors
_FEW, _NEARLY_NONE = 3, 0.15  # without its 3 farthest, a normal sample keeps 0.8 of its spread
_ACCURACY = 1e-8  # of exact values, relatively


class Estimate(NamedTuple):
    mean: float
    error: float  # its standard error
    freedom: int = 1

    @property
    def half_width(self) -> float:
        """Of Student's 95% interval."""
        return float(scipy.special.stdtrit(self.freedom, 0.975) * self.error)

    def is_significantly_above(self, level: float) -> bool:
        return self.mean > _SIGNIFICANT * self.error + level


UNKNOWN = Estimate(math.nan, math.inf)


def mean_of(samples: Floats, *controls: Floats) -> Estimate:
    """The mean of the samples, less their regression on any control variates."""
    count, slopes = len(samples), control_slopes(samples, *controls)
    corrected = samples - slopes @ controls if controls else samples
    freedom = count - 1 - int(np.count_nonzero(slopes))
    # Fitted slopes cost this factor in variance (Lavenberg and Welch 1981).
    loss = (count - 2) / (freedom - 1) if slopes.any() else 1
    return Estimate(float(corrected.mean()), math.sqrt(loss * corrected.var() / freedom), freedom)


def control_slopes(samples: Floats, *controls: Floats) -> Floats:
    """The least-squares slopes on control variates, whose true means are 0.

    If the mean of one is plainly not 0, the rare event that balances it never came, and its spread
    says nothing of the slope. It gets none.
    """
    slopes, columns = np.zeros(len(controls)), np.reshape(controls, (-1, len(samples))).T
    means, spreads = columns.mean(axis=0), columns.std(axis=0)
    is_used = np.abs(means) * math.sqrt(len(samples)) < _IMPLAUSIBLE * spreads
    if is_used.any():
        centred = (columns - means)[:, is_used]
        slopes[is_used] = np.linalg.lstsq(centred, samples - samples.mean(), rcond=1e-9)[0]
    return slopes.clip(-_STEEPEST_SLOPE, _STEEPEST_SLOPE)


def less_control(samples: Floats, control: Floats) -> Floats:
    """Each half is corrected by the slope found in the other, so that no bias comes in."""
    corrected, half = samples.copy(), len(samples) // 2
    for own, other in ((slice(half), slice(half, None)), (slice(half, None), slice(half))):
        corrected[own] -= control[own] * control_slopes(samples[other], control[other])
    return corrected


def ratio_batches(rewards: Floats, lengths: Floats) -> Floats:
    """The ratio of the sums, plus each batch's part in its error (the delta method)."""
    ratio = rewards.sum() / lengths.sum()
    return np.asarray(ratio + (rewards - ratio * lengths) / lengths.mean())


def half_width(samples: Floats, quantile: float = 0.975) -> float:
    """That of Student's interval for their mean."""
    return float(scipy.special.stdtrit(len(samples) - 1, quantile) * mean_of(samples).error)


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


def is_flat(samples: Floats) -> bool:
    """Whether they differ by rounding alone."""
    return bool(np.ptp(samples) <= 1e-11 * np.abs(samples).max())


def rests_on_few(samples: Floats) -> bool:
    """Whether nearly all their spread comes from so few of them that it cannot be judged."""
    ordinary = samples[np.argsort(np.abs(samples - np.median(samples)))[:-_FEW]]
    return not is_flat(samples) and bool(ordinary.std() < _NEARLY_NONE * samples.std())


def shortfall(value: float, best: float, base: float | None = None) -> float | None:
    """The gap: how far a value is below the best, as a share of `base`, or else of the best.

    It is 0 within the solvers' accuracy, infinite if just one of the two is, and None if there is
    no share, since the base is 0.
    """
    base = best if base is None else base
    if math.isclose(value, best, rel_tol=_ACCURACY):
        return 0.0
    if math.isinf(value) or math.isinf(best):
        return best - value
    return (best - value) / abs(base) if base else None


def gap_at_most(value: float | None, upper: float | None) -> float | None:
    """The greatest `shortfall` from any optimum up to `upper`. None if that might be 0."""
    if value is None or upper is None or not math.isfinite(value + upper) or value * upper < 0:
        return None
    gap = shortfall(value, upper)
    return gap and max(gap, 0.0)
