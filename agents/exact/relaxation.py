"""The Lagrangian relaxation of a `Coupled` model (Hawkins 2003; Adelman and Mersereau 2008).

Charge a price p >= 0 for each unit that a part uses, and pay the same for the whole budget b. No
legal policy loses by that, and the parts no longer interact. So for any prices

    L(p) = sum over periods of (discounted) p b  +  sum over parts of the optimum at rewards q - p u

is at least the optimum. The least L is (2.8) or (3.10) with a sum of one function for each part,
and the budget kept only on average. L is convex and piecewise linear, and cutting planes in a trust
region minimize it. The bound rests on neither them nor the parts' solver: `bound` proves it anew.
"""

import math
from contextlib import suppress

import numpy as np

from sojourn.agents import highs
from sojourn.agents.chains.chain import Chain
from sojourn.agents.chains.residuals import EPSILON, PolicyValue, residuals
from sojourn.agents.exact.optimum import solve
from sojourn.agents.exact.policy_iteration import Solution
from sojourn.agents.exact.proof import ceiling
from sojourn.agents.result import Record, Result, StopReason
from sojourn.envs.models.coupled import coupled_in
from sojourn.envs.models.model import Model
from sojourn.envs.models.part_tables import disjoint_union
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.deadline import OutOfTimeError, check_time, no_deadline
from sojourn.envs.tables.rows import Rows

_MOST_SCORES = 50_000_000  # periods times pairs
_OWN_PRICES = 50  # periods at each end of a horizon, and at the start under a discount
_LEAST_WEIGHT = 0.05  # of a discounted period that has a price of its own
_GROUPS = 50  # of parts, each with cuts of its own
_LONG_RUN = 1e4  # periods
_CUTS_PER_COLUMN, _SPARE_CUTS = 2, 200  # that are kept
_SHRINK, _GROW = 0.7, 2.0  # the trust region
_CONVINCING = 0.01  # of the prices: with no decrease in this radius, there is little beyond
_FEW_PRICES, _ROUGH = 16, 1e-5  # with more, each further digit of L takes very many cuts
_SMALL = 1e-3  # of a typical value
_ACCURACY = 1e-10


def has_relaxation(model: Model) -> bool:
    """Whether it is a `Coupled`, bare or under a finite horizon that is not too long to store."""
    coupled, steps = coupled_in(model)
    return coupled is not None and (steps or 0) * len(coupled.tables.use) <= _MOST_SCORES


class Relaxation:
    """Prices are (phases, resources). Each of the first periods belongs to a phase. Unless the
    horizon ends there, the last phase lasts for ever after.

    The long run has just that last phase. So has an episode of no fixed length, whose only price
    is 0: the budget of all its periods has no bound. Only `minimize` heeds a time limit.
    """

    def __init__(self, model: Model, discount: float | None) -> None:
        coupled, steps = coupled_in(model)
        assert coupled is not None
        self.tables, self.is_endless = coupled.tables, steps is None
        # Under a horizon an absorbing part goes on, and is charged, like any other.
        criterion = None if steps and discount == 1 else discount
        with no_deadline():
            self.rows = disjoint_union(self.tables).rows(criterion)
        factor = 1.0 if discount is None else discount
        if steps is None:
            steps = int((factor ** np.arange(1, _OWN_PRICES + 1) > _LEAST_WEIGHT).sum())
            steps *= factor < 1
        periods = np.arange(steps)
        is_middle = (periods >= _OWN_PRICES) & (periods < steps - _OWN_PRICES)
        self.phases = np.unique(np.where(is_middle, _OWN_PRICES, periods), return_inverse=True)[1]
        #: The discounted number of periods in each phase.
        self.lengths = np.bincount(self.phases, factor**periods).astype(float)
        if self.is_endless:
            self.lengths = np.r_[self.lengths, factor**steps / (1 - factor) if factor < 1 else 1.0]
        self.free = np.zeros((len(self.lengths), len(self.tables.budget)))
        self._latest: Solution | None = None

    def minimize(self, tolerance: float, max_iterations: int) -> tuple[Floats, Result]:
        """The best prices, or those found when the time is up."""
        if self.rows.is_total:
            return self.free, Result(StopReason.POLICY_STABLE)
        if self.free.size > _FEW_PRICES:
            tolerance = max(tolerance, _ROUGH)
        master, history = _Master(self), list[Record]()
        candidate, reason = self.free, StopReason.BUDGET_SPENT
        with suppress(OutOfTimeError):
            for _ in range(max_iterations):
                check_time()
                history.append({"relaxed_value": master.cut(candidate, *self._respond(candidate))})
                if (proposed := master.propose(tolerance)) is None:
                    reason = StopReason.LP_OPTIMAL
                    break
                candidate = proposed
        return master.best_prices, Result(reason, history)

    def bound(self, prices: Floats) -> float:
        """L from the start, proved, with its rounding counted. It may be infinite."""
        with no_deadline():
            return self._proved(self.rows, prices)

    def worst(self) -> float:
        """What any policy earns at least, proved: the sum of the parts' least values."""
        return -self._proved(self.rows.paying(-self.rows.rewards), self.free)

    def stationary_values(self, prices: Floats) -> Floats:
        """Of the parts' states, for a policy with no clock. They are 0 at the end of a horizon.

        They are at the highest prices, since counting on a cheap resource overcommits it.
        """
        if not self.is_endless:
            return np.zeros(self.rows.count)
        value = self._solved(self.priced(self.rows, prices.max(axis=0))).value
        if self.rows.discount is not None:
            return value.figures(self.rows)
        # Where a part's closed classes differ in gain, reaching a better one comes first.
        firsts = self.tables.state_starts
        best = np.maximum.reduceat(value.a0, firsts[:-1]).repeat(np.diff(firsts))
        return np.asarray(value.relative + _LONG_RUN * (value.a0 - best))

    def proper_pairs(self) -> Ints:
        """For total reward, each part's optimal policy, which ends wherever that is as good."""
        return self._solved(self.rows).pairs

    def priced(self, rows: Rows, price: Floats) -> Rows:
        """Rewards less charges, rounded up."""
        use = self.tables.use
        size = np.abs(use) @ price
        rounding = (len(price) + 2) * EPSILON * (size + np.abs(rows.rewards) * (size > 0))
        return rows.paying(rows.rewards - use @ price + rounding)

    def backward(self, prices: Floats, last: Floats) -> tuple[Floats, Ints]:
        """Each state's value and best pair in each period, if it is worth `last` after them."""
        rows, count = self.rows, len(self.phases)
        values, pairs = np.empty((count + 1, rows.count)), np.empty((count, rows.count), np.int64)
        values[count] = last
        for period in reversed(range(count)):
            scores = rows.rewards + rows.transitions @ values[period + 1]
            scores -= self.tables.use @ prices[self.phases[period]]
            pairs[period] = rows.best(scores)
            values[period] = scores[pairs[period]]
        return values, pairs

    def _solved(self, priced: Rows) -> Solution:
        first = self._latest and (self._latest.pairs, self._latest.value)
        self._latest = solve(priced, _ACCURACY, first=None if priced.is_total else first)
        return self._latest

    def _respond(self, prices: Floats) -> tuple[Floats, Floats]:
        """For each group of parts, its optimum at these prices, and what it then uses."""
        rows, tables, last = self.rows, self.tables, np.zeros(self.rows.count)
        groups = tables.state_starts[: -1 : math.ceil((len(tables.state_starts) - 1) / _GROUPS)]
        if self.is_endless:
            tail = self._solved(self.priced(rows, prices[-1]))
            last = tail.value.figures(rows)
        values, pairs = self.backward(prices, last)
        used, mass = np.zeros((len(groups), *prices.shape)), tables.start
        for phase, chosen in zip(self.phases, pairs, strict=True):
            used[:, phase] += np.add.reduceat(mass[:, None] * tables.use[chosen], groups)
            mass = np.bincount(chosen, mass, len(rows.rewards)) @ rows.transitions
        if self.is_endless:
            shares, _ = Chain(rows.take_pairs(tail.pairs)).time_shares(mass / mass.sum(), _ACCURACY)
            mass = shares * tables.start.sum() * self.lengths[-1]
            used[:, -1] = np.add.reduceat(mass[:, None] * tables.use[tail.pairs], groups)
        return np.add.reduceat(tables.start * values[0], groups), used

    def _proved(self, rows: Rows, prices: Floats) -> float:
        values = np.zeros(rows.count)
        if self.is_endless:
            priced = self.priced(rows, prices[-1])
            values = ceiling(priced, self._solved(priced).value, _ACCURACY)
        for phase in self.phases[::-1] if np.isfinite(values).all() else ():
            found = residuals(self.priced(rows, prices[phase]), PolicyValue.plain(values))
            rise = rows.most(found.values + found.rounding)
            values = values + rise + 2 * EPSILON * (np.abs(values) + np.abs(rise))
        starts = np.flatnonzero(self.tables.start)
        paid = self.lengths[:, None] * prices * self.tables.budget
        terms = np.r_[self.tables.start[starts] * values[starts], paid.ravel()]
        if not (values < np.inf)[starts if rows.is_total else slice(None)].all():
            return math.inf
        rounding = (len(terms) + len(self.phases) + 4) * EPSILON * np.abs(terms).sum()
        return float(terms.sum() + (rounding if math.isfinite(rounding) else 0))


class _Master:
    """The LP over the cuts so far, in units in which prices and values are of the order of 1."""

    def __init__(self, relaxation: Relaxation) -> None:
        tables, lengths = relaxation.tables, relaxation.lengths
        reward = relaxation.rows.reward_scale * relaxation.rows.least_time
        sizes = np.abs(tables.use).max(axis=0)
        self._price_unit = np.tile(reward / np.where(sizes > 0, sizes, 1), len(lengths))
        self._value_unit = reward * lengths.sum()
        self._supply = np.outer(lengths, tables.budget).ravel()
        self._solver, self._radius = highs.new_solver(_ACCURACY), 1.0
        self.best_prices, self._best = relaxation.free, math.inf
        self._expected = 0.0

    def cut(self, prices: Floats, values: Floats, used: Floats) -> float:
        """Add what the groups do at these prices. Return L."""
        solver, used = self._solver, used.reshape(len(values), -1)
        if math.isinf(self._best):
            self._origin = values  # so that a large constant in the rewards costs no digits
            costs = np.r_[self._supply * self._price_unit / self._value_unit, np.ones(len(values))]
            highs.add_columns(solver, costs)
        slopes = used * self._price_unit / self._value_unit
        floors = (values - self._origin + used @ prices.ravel()) / self._value_unit
        highs.add_rows(solver, np.hstack([slopes, np.eye(len(values))]), (floors, np.inf))
        total = float(values.sum() + self._supply @ prices.ravel())
        if total >= self._best:
            self._radius *= _SHRINK
        else:
            step = np.abs((prices - self.best_prices).ravel() / self._price_unit).max()
            if step > 0.9 * self._radius and self._best - total > self._expected / 2:
                self._radius *= _GROW
            self.best_prices, self._best = prices, total
        return total

    def propose(self, tolerance: float) -> Floats | None:
        """The best prices by the cuts, near the best so far. None if no others can save much."""
        solver, centre = self._solver, self.best_prices.ravel() / self._price_unit
        while True:
            limits = np.maximum(centre - self._radius, 0), centre + self._radius
            solver.changeColsBounds(len(centre), np.arange(len(centre), dtype=np.int32), *limits)
            highs.run(solver)
            least = self._origin.sum() + solver.getObjectiveValue() * self._value_unit
            self._expected = self._best - least
            if self._expected > tolerance * (abs(self._best) + _SMALL * self._value_unit):
                break
            if self._radius > _CONVINCING * (1 + centre.max()):
                return None
            self._radius *= _GROW
        solution = solver.getSolution()
        slack = np.subtract(solution.row_value, solver.getLp().row_lower_)
        kept = _CUTS_PER_COLUMN * solver.getNumCol() + _SPARE_CUTS
        loosest = np.sort(np.argsort(slack)[kept:]).astype(np.int32)
        solver.deleteRows(len(loosest), loosest)
        prices = np.maximum(solution.col_value[: len(centre)], 0) * self._price_unit
        return np.asarray(prices.reshape(self.best_prices.shape))
