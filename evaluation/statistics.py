"""Summaries of simulations: against an optimum, over training seeds, and over problems.

Those over problems follow Agarwal and others (2021). Scores are (seeds, problems). The problems are
fixed and the seeds are random, so the bootstrap is stratified: it redraws each problem's seeds.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sojourn.agents.racing.statistics import half_width, less_control, skewed_half_width
from sojourn.envs.support.arrays import Floats

_RESAMPLES = 2000


class SimulatedGap(NamedTuple):
    mean: float
    half_width: float  # of a 95% interval


def simulated_gap(
    batches: ArrayLike, optimum: float, optimal_batches: ArrayLike = ()
) -> SimulatedGap:
    """The shortfall of a simulation from a finite optimum other than 0, as a share of it.

    `optimal_batches`, of an optimal policy on common random numbers, serve as a control variate.
    """
    values = np.asarray(batches, float)
    if np.size(optimal_batches):
        values = less_control(values, np.asarray(optimal_batches) - optimum)
    shares = (optimum - values) / abs(optimum)
    return SimulatedGap(float(shares.mean()), skewed_half_width(shares))


class SeedSpread(NamedTuple):
    #: The standard deviation of the policy's true value from one training seed to another.
    deviation: float
    #: Student's 95% interval for the mean over all seeds.
    half_width: float


def seed_spread(batches: Floats) -> SeedSpread:
    """The spread of (seeds, batches) estimates, each column made on common random numbers.

    An exact value is a single batch. Otherwise the noise that the seeds do not share is taken out
    of the deviation, as in a two-way analysis of variance.
    """
    seeds, count = batches.shape
    means = batches.mean(axis=1)
    variance, noise = float(means.var(ddof=1)), 0.0
    if count > 1:
        residuals = batches - means[:, None] - batches.mean(axis=0) + means.mean()
        noise = float(np.square(residuals).sum()) / ((seeds - 1) * (count - 1) * count)
    return SeedSpread(math.sqrt(max(variance - noise, 0.0)), half_width(means))


def interquartile_mean(scores: Floats) -> Floats:
    """The mean of the middle half of all scores. Any leading axes are kept."""
    ordered = np.sort(scores.reshape(*scores.shape[:-2], -1))
    cut = ordered.shape[-1] // 4
    return np.asarray(ordered[..., cut : ordered.shape[-1] - cut].mean(axis=-1))


def performance_profile(gaps: Floats, thresholds: Floats) -> Floats:
    """For each threshold, the share of all gaps that are at most that."""
    shares = [(gaps <= threshold).mean(axis=(-2, -1)) for threshold in thresholds]
    return np.stack(shares, axis=-1)


def stratified_interval(
    scores: Floats, statistic: Callable[[Floats], Floats], seed: int
) -> tuple[Floats, Floats]:
    """The 95% percentile interval of a statistic that takes a stack of score matrices."""
    seeds, problems = scores.shape
    drawn = np.random.default_rng(seed).integers(seeds, size=(_RESAMPLES, seeds, problems))
    low, high = np.quantile(statistic(scores[drawn, np.arange(problems)]), [0.025, 0.975], axis=0)
    return np.minimum(low, statistic(scores)), np.maximum(high, statistic(scores))
