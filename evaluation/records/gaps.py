"""Gaps that come from simulation, where no table gives them exactly."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sojourn.agents.racing.statistics import less_control, skewed_half_width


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
