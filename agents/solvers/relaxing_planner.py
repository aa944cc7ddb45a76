"""What `LPAgent` does on a `Coupled` model: w is a sum of one table for each part."""

import math
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from sojourn.agents.bases.basis import BasisLike
from sojourn.agents.bellman.bounds import Bounds
from sojourn.agents.exact.relaxation import Relaxation, has_relaxation
from sojourn.agents.result import Record, numbers_in
from sojourn.agents.solvers.planner import Planner
from sojourn.envs.engine.dynamics import Dynamics
from sojourn.envs.engine.policy import Compiled, compile_policy, decide
from sojourn.envs.engine.stopwatch import time_limit
from sojourn.envs.models.part_tables import number_parts
from sojourn.envs.models.priority import Priority
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.deadline import no_deadline
from sojourn.envs.support.errors import SojournError
from sojourn.envs.tables.size import estimate_size

_LEAST_SHARE = 0.01  # of the prices, for a resource that is free on average but not at all times
_TIE = 1e-9  # of a typical reward


class RelaxingPlanner(Planner):
    """With the default `basis`, `weights` and `states`, it solves the Lagrangian relaxation."""

    _policy: Priority | None = None

    def _learn(self) -> None:
        is_default = self.basis is None and self._is_tuned and self.states == "auto"
        if not (is_default and has_relaxation(self.model)):
            self._policy = None
            return super()._learn()
        with threadpool_limits(1, "blas"), time_limit(self.seconds):
            relaxation = Relaxation(self.model, self.discount)
            prices, result = relaxation.minimize(self.tolerance, self.max_iterations)
            with no_deadline():
                self._adopt_prices(relaxation, prices, relaxation.stationary_values(prices))
            if self.discount is None:
                self._gain = relaxation.bound(prices)
        self._finish(result, "")

    def _adopt_prices(self, relaxation: Relaxation, prices: Floats, last: Floats) -> None:
        rows, tables = relaxation.rows, relaxation.tables
        self._relaxation, self._prices, self._last = relaxation, prices, last
        price = prices.max(axis=0)
        # A row for each period. `_paid` is what the budget is worth from then on.
        self._part_values, self._paid = last[None], np.zeros(1)
        if not relaxation.is_endless:
            self._part_values, paid = relaxation.backward(prices, last)[0], [0.0]
            for phase in relaxation.phases[::-1]:
                paid.append(prices[phase] @ tables.budget + (self.discount or 0) * paid[-1])
            self._paid = np.array(paid[::-1])
        elif self.discount is None:
            self._paid -= last[number_parts(tables, self.reference)].sum()
        elif self.discount < 1:
            self._paid += price @ tables.budget / (1 - self.discount)
        ahead = self._part_values[int(not relaxation.is_endless) :]
        scores = np.nan_to_num(rows.rewards + (rows.transitions @ ahead.T).T, nan=-np.inf) / 2
        if rows.is_total:  # waiting may tie with getting on, and yet never end
            scores[0, relaxation.proper_pairs()] += _TIE * rows.reward_scale
        sizes = np.abs(tables.use).mean(axis=0)
        weights = price + _LEAST_SHARE * (price @ sizes or 1.0) / np.where(sizes > 0, sizes, 1)
        self._policy = Priority(self.model, scores, weights)

    def bounds(self, tolerance: float | None = None) -> Bounds:
        if self._policy is None or tolerance is not None or estimate_size(self.model).fits:
            return super().bounds(tolerance)
        return Bounds(self._relaxation.worst(), self._relaxed_bound())

    bounds.__doc__ = Planner.bounds.__doc__

    def _relaxed_bound(self) -> float:
        return math.inf if self._policy is None else self._relaxation.bound(self._prices)

    @property
    def coefficients(self) -> Floats:
        if self._policy is None:
            return super().coefficients
        return np.column_stack([self._paid, self._part_values]).ravel()

    def features(self, observation: Any) -> Floats:
        if self._policy is None:
            return super().features(observation)
        states, single = self.codec.to_states(observation)
        matrix = np.zeros((len(states), len(self._paid), 1 + len(self._last)))
        rows, periods = np.arange(len(states))[:, None], self._periods(states)[:, None]
        matrix[rows, periods, 0] = 1
        matrix[rows, periods, 1 + number_parts(self._relaxation.tables, states)] = 1
        return matrix.reshape(-1 if single else (len(states), -1))

    @property
    def stored_numbers(self) -> int:
        return super().stored_numbers if self._policy is None else len(self.coefficients)

    def _periods(self, states: Ints) -> Ints:
        return (len(self._paid) - 1 - states[:, -1]) * (not self._relaxation.is_endless)

    def _values(self, states: Ints) -> Floats:
        if self._policy is None:
            return super()._values(states)
        periods, values = self._periods(states), np.zeros(len(states))
        end = self.model.terminal_state
        going = np.ones(len(states), bool) if end is None else (states != end).any(axis=1)
        numbers = number_parts(self._relaxation.tables, states[going])
        values[going] = self._part_values[periods[going, None], numbers].sum(axis=1)
        return np.asarray(values + going * self._paid[periods])

    def _decide(self, states: Ints) -> Ints:
        return super()._decide(states) if self._policy is None else decide(self._policy, states)

    def _compile(self, dynamics: Dynamics) -> Compiled | None:
        if self._policy is None:
            return super()._compile(dynamics)
        return compile_policy(self._policy, dynamics)

    def _to_json(self) -> Record:
        if self._policy is None:
            return super()._to_json()
        values = [value if math.isfinite(value) else str(value) for value in self._last.tolist()]
        return {"prices": self._prices.ravel().tolist(), "part_values": values}

    def _restore(self, policy: Record, basis: BasisLike | None) -> None:
        if "prices" not in policy:
            return super()._restore(policy, basis)
        if not has_relaxation(self.model):
            raise SojournError("It holds the prices of a Coupled model, and this is not one.")
        relaxation = Relaxation(self.model, self.discount)
        prices = numbers_in(policy, "prices", relaxation.free.size).reshape(relaxation.free.shape)
        if (prices < 0).any():
            raise SojournError('"prices" should hold no negative number.')
        last = numbers_in(policy, "part_values", relaxation.rows.count, self.discount == 1)
        self._adopt_prices(relaxation, prices, last)


def relaxed_bound(policy: object, discount: float | None) -> float:
    """What its prices prove of the optimum from the start. Infinity for any other policy."""
    if isinstance(policy, RelaxingPlanner) and policy.discount == discount:
        return policy._relaxed_bound()  # noqa: SLF001
    return math.inf
