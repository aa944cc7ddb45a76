"""The best repairs of like machines, by counting how many are in each condition.

Thirty machines in five conditions have 46,376 such counts. A day's wear leads from each to
thousands of others, but it is a product of a few sparse matrices, in each of which a binomial
number of machines goes from one condition to one other. Value iteration runs on one clock
(Schweitzer 1971) until its upper and lower bounds meet.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from sojourn.envs.catalogue.shared.states import simplex
from sojourn.envs.engine.dynamics import decay_of
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.progress import track

_TOLERANCE = 1e-9
_SHARE_OF_SHORTEST_STAY = 0.9  # the clock's step; below 1, so that no policy is periodic


class _Counts:
    """Every way to put some machines into conditions, and a day's wear of them."""

    def __init__(self, machines: int, wear: Floats) -> None:
        worn = simplex(len(wear) - 1, machines)
        self.counts = np.column_stack([machines - worn.sum(axis=1), worn])
        self._digits = np.r_[0, (machines + 1) ** np.arange(len(wear) - 1)[::-1]]
        self.codes = self.counts @ self._digits
        # The worst machines move first, so that none moves twice. Expectations take them last.
        self._moves = [
            self._move(source, target, wear[source, target] / wear[source, : target + 1].sum())
            for source, target in np.argwhere(np.triu(wear, 1))
        ]

    def index(self, counts: Ints) -> Ints:
        return np.asarray(np.searchsorted(self.codes, counts @ self._digits))

    def after_a_day(self, values: Floats) -> Floats:
        for move in self._moves:
            values = move @ values
        return values

    def _move(self, source: int, target: int, chance: float) -> Any:
        present = self.counts[:, source]
        rows, moved = np.nonzero(np.arange(present.max() + 1) <= present[:, None])
        codes = self.codes[rows] + moved * (self._digits[target] - self._digits[source])
        chances = scipy.stats.binom.pmf(moved, present[rows], chance)
        return scipy.sparse.csr_array((chances, (rows, np.searchsorted(self.codes, codes))))


class Counted(NamedTuple):
    """A code is the counts of the worn conditions, as digits in base `machines + 1`."""

    value: float  # from all new
    repairs: Floats  # by code, the condition to repair, from 0, where 0 is to wait
    codes: Ints  # those that can occur
    losses: Floats  # (conditions, codes): what each choice loses, per unit of t
    times: Floats  # t of each choice


def solve_by_counting(
    machines: int,
    wear: Floats,
    stays: Sequence[Mapping[int, Floats]],
    costs: Sequence[float],
    downtime_cost: float,
    discount: float | None,
) -> Counted:
    """The optimum.

    Args:
        wear: One machine's chances over a day. The last condition is failure.
        stays: For each action, from the days of wear to their chance, time and its cv.
        costs: Of each action.
    """
    everyone, others = _Counts(machines, wear), _Counts(machines - 1, wear)
    each = np.eye(len(wear), dtype=np.int64)
    # For each condition, the state in which the others have one more machine that is in it.
    joined = [everyone.index(others.counts + one) for one in each]
    kept, times, lengths = zip(*(_expected(stay, discount) for stay in stays), strict=True)
    step = _SHARE_OF_SHORTEST_STAY * min(times)
    values = np.zeros(len(everyone.counts))
    gains = np.full((len(stays), len(values)), -np.inf)
    may_wait = everyone.counts[:, -1] == 0
    with track(f"Finding the optimum of {machines} machines"):
        while True:
            waited = kept[0][1] * everyone.after_a_day(values) - values
            gains[0, may_wait] = waited[may_wait] / times[0]
            later = [values[joined[0]]]
            for _ in range(max(map(max, stays))):
                later.append(others.after_a_day(later[-1]))
            for action in range(1, len(stays)):
                future = sum(weight * later[days] for days, weight in kept[action].items())
                cost = costs[action] + downtime_cost * lengths[action] * others.counts[:, -1]
                states = joined[action]
                gains[action, states] = (future - cost - values[states]) / times[action]
            best = gains.max(axis=0)
            if np.ptp(best) <= _TOLERANCE * max(np.abs(best).max(), 1.0):
                break
            values += step * (best - best[0])
    repairs = np.zeros(everyone.codes[-1] + 1)
    repairs[everyone.codes] = gains.argmax(axis=0)
    value = float(best[0])  # the start's entry of `values` is held at 0
    return Counted(value, repairs, everyone.codes, best - gains, np.array(times))


def _expected(
    stay: Mapping[int, Floats], discount: float | None
) -> tuple[dict[int, float], float, float]:
    """The weight of the future after each number of days, t, and the discounted length."""
    chances, times, cvs = np.array(list(stay.values())).T
    if discount is None:
        return dict(zip(stay, chances, strict=True)), chances @ times, chances @ times
    decay, squares = decay_of(discount), np.maximum(cvs**2, 1e-18)
    lost = -np.expm1(-np.log1p(decay * times * squares) / squares)
    kept = dict(zip(stay, chances * (1 - lost), strict=True))
    return kept, chances @ lost, chances @ lost / decay
