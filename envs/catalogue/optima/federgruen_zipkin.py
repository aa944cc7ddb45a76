"""A lower bound on the cost of one warehouse and many stores (Federgruen and Zipkin 1984).

If stock could be moved between stores for free, only their total position x would matter. Its best
split costs C(x), which is convex, and what is left is one newsvendor problem: the least
E C(S - D) over the level S, where D is the demand while an order is under way.
"""

import numpy as np
from scipy import stats

from sojourn.envs.support.arrays import Floats, Ints

_DEVIATIONS = 12  # of a Poisson demand, beyond which nothing shows in double precision


def marginal_costs(
    means: Floats, positions: Ints, at_warehouse: float, at_store: float, shortage: float
) -> Floats:
    """(stores, positions): the change in cost from shipping one more unit.

    Args:
        means: Of each store's Poisson demand until the shipment has had its effect.
    """
    spare = stats.poisson.cdf(positions, means[:, None])
    return np.asarray((at_store + shortage) * spare - shortage - at_warehouse)


def pooled_optimum(
    means: Floats, at_warehouse: float, at_store: float, shortage: float
) -> tuple[int, float]:
    """The best echelon level, and its cost per period."""
    most = _largest(means.sum())
    positions = np.arange(_largest(means.max()))
    changes = np.sort(marginal_costs(means, positions, at_warehouse, at_store, shortage), axis=None)
    # From x = -most on. A unit stays at the warehouse unless a store gains by it.
    shipped = np.r_[np.full(most, -shortage - at_warehouse), changes[changes < 0], np.zeros(most)]
    costs = shortage * (means.sum() + most) + np.r_[0, np.cumsum(shipped + at_warehouse)]
    demand = stats.poisson.pmf(np.arange(most + 1), means.sum())
    by_level = np.convolve(costs, demand, "valid")
    return int(by_level.argmin()), float(by_level.min())


def _largest(mean: float) -> int:
    return int(mean + _DEVIATIONS * (mean**0.5 + 1))
