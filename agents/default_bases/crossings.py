"""Which two coordinates act together, as a label does with the amount that it points to."""

from itertools import permutations

import numpy as np

from sojourn.agents.bases.totals import Total, with_totals
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.deadline import check_time

FINE, COARSE = 12, 4  # the most levels of the first coordinate of a pair, and of the second
_SIGNIFICANT = 3.0  # a z-score


class Interactions:
    """Those that are in a basis no longer show in its residuals, and so they are remembered."""

    def __init__(self) -> None:
        self._strengths = dict[tuple[Total, ...], Floats]()

    def update(
        self, states: Ints, residuals: Floats, totals: tuple[Total, ...]
    ) -> tuple[tuple[int, int], ...]:
        """The pairs found so far, strongest first."""
        found = crossing_strengths(states, residuals, totals)
        self._strengths[totals] = found = np.maximum(found, self._strengths.get(totals, 0))
        ranked = np.argsort(-found, axis=None)[: np.count_nonzero(found > _SIGNIFICANT)]
        return tuple(divmod(place, len(found)) for place in ranked.tolist())


def crossing_strengths(states: Ints, residuals: Floats, totals: tuple[Total, ...] = ()) -> Floats:
    """For each ordered pair of coordinates, what its cells explain beyond the two alone.

    The figure is a z-score of a two-way analysis of variance. It uses ranks, since a few states
    have most of a Bellman residual's variance. `totals` count as further coordinates, since a
    market may act together with a sum of orders. Two that overlap are too alike to be crossed.
    """
    parts = [{each} for each in range(states.shape[1])] + [set(t.coordinates) for t in totals]
    states, dimension = with_totals(states, totals), len(parts)
    ranks = np.searchsorted(np.sort(residuals), residuals).astype(np.float64)
    ranks = (ranks - ranks.mean()) / (ranks.std() or 1)
    fine, coarse = ([_levels(column, most) for column in states.T] for most in (FINE, COARSE))
    strengths = np.zeros((dimension, dimension))
    for one, other in permutations(range(dimension), 2):
        check_time()
        if parts[one] & parts[other]:
            continue
        rest = ranks - _means(fine[one], ranks)
        rest -= _means(coarse[other], rest)
        cells = fine[one] * COARSE + coarse[other]
        freedom = np.count_nonzero(np.bincount(cells))
        explained = np.square(_means(cells, rest)).sum()
        strengths[one, other] = (explained - freedom) / np.sqrt(2 * freedom)
    return strengths


def _levels(column: Ints, most: int) -> Ints:
    values, numbers = np.unique(column, return_inverse=True)
    if len(values) <= most:
        return numbers
    return np.searchsorted(np.quantile(column, np.arange(1, most) / most), column)


def _means(groups: Ints, numbers: Floats) -> Floats:
    return np.asarray(np.bincount(groups, numbers)[groups] / np.bincount(groups)[groups])
