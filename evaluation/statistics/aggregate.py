"""Summaries over problems, as in Agarwal and others (2021).

Scores are (seeds, problems). The problems are fixed and the seeds are random, so the bootstrap
redraws the seeds of each problem apart.
"""

from collections.abc import Callable

import numpy as np

from sojourn.envs.support.arrays import Floats

_RESAMPLES = 2000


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
