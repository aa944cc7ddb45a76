"""The spread between training seeds, kept apart from the error of simulation."""

import math
from typing import NamedTuple

import numpy as np

from sojourn.agents.racing.statistics import half_width
from sojourn.envs.support.arrays import Floats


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
