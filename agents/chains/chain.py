"""What one policy is worth, and where it spends its time. Any number of closed classes is fine."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from sojourn.agents.chains.linear import LinearSystem
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.tables.rows import Rows

TRANSIENT = -1


class PolicyValue(NamedTuple):
    """V of (2.3) is `a0 + relative`. In (3.3), a0 is the gain from each state."""

    a0: Floats
    relative: Floats
    accurate: bool  # whether the solver reached the accuracy that was asked for


class Chain:
    """The rows of a whole table, with one pair per state."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self._discounted = rows.discount is not None

    @cached_property
    def classes(self) -> Ints:
        """For each state, the first state of its closed class, or TRANSIENT."""
        matrix = self.rows.transitions
        count, labels = csgraph.connected_components(matrix, connection="strong")
        if count == 1:
            return np.zeros(self.rows.count, np.int64)
        sources = np.repeat(labels, np.diff(matrix.indptr))
        firsts = np.empty(count, np.int64)
        firsts[labels[::-1]] = np.arange(self.rows.count)[::-1]
        firsts[sources[sources != labels[matrix.indices]]] = TRANSIENT
        return np.asarray(firsts[labels])

    @cached_property
    def closed_classes(self) -> Ints:
        """The first state of each closed class."""
        return np.flatnonzero(self.classes == np.arange(self.rows.count))

    def value(self, accuracy: float, guess: PolicyValue | None = None) -> PolicyValue:
        """Solve until no state's Delta is further than `accuracy` from its a0."""
        rates = self.rows.rewards / self.rows.times
        if self._is_one_system:
            return self._closed_value(*self._whole, rates, accuracy, guess)
        recurrent, transient, inflow = self._parts
        closed = self._closed_value(*self._recurrent, rates[recurrent], accuracy, None)
        gains, relative = np.empty_like(rates), np.empty_like(rates)
        gains[recurrent], relative[recurrent] = closed.a0, closed.relative
        accurate = closed.accurate
        if len(transient):
            system = self._transient
            gains[transient], found = system.solve(inflow @ closed.a0, 0.0)
            rhs = rates[transient] - gains[transient] + inflow @ closed.relative
            relative[transient], also_found = system.solve(rhs, accuracy)
            accurate = accurate and found and also_found
        return PolicyValue(gains, relative, accurate)

    def time_shares(
        self, start: Floats, accuracy: float, guess: Floats | None = None
    ) -> tuple[Floats, bool]:
        """The share of time, long-run or discounted, spent in each state from `start`.

        Its product with q / t is the policy's gain or value. The flag says whether the solver
        reached `accuracy`, which is relative to the total flow between states.
        """
        if self._is_one_system:
            system, references = self._whole
            rhs = start * self._discounted
            rhs[references[0]] += system.border
            shares, accurate = system.solve(rhs, accuracy * system.border, guess, transposed=True)
        else:
            recurrent, transient, inflow = self._parts
            arrivals, accurate = start[recurrent], True
            if start[transient].any():
                stays, accurate = self._transient.solve(start[transient], accuracy, transposed=True)
                arrivals = arrivals + stays @ inflow
            system, references = self._recurrent
            rhs = np.asarray(
                system.border * np.bincount(references, arrivals, len(recurrent)), float
            )
            shares = np.zeros_like(start)
            shares[recurrent], found = system.solve(rhs, accuracy * system.border, transposed=True)
            accurate = accurate and found
        shares = np.abs(shares)
        if not shares.sum() > 0:
            return start, False
        return shares / shares.sum(), accurate

    @property
    def _is_one_system(self) -> bool:
        return self._discounted or len(self.closed_classes) == 1

    @cached_property
    def _whole(self) -> tuple[LinearSystem, Ints]:
        rows = self.rows
        references = np.full(rows.count, 0 if self._discounted else self.closed_classes[0])
        system = LinearSystem(rows.transitions, rows.times, float(self._discounted), references)
        return system, references

    @cached_property
    def _parts(self) -> tuple[Ints, Ints, Floats]:
        """Recurrent states, transient states, and the rates from the second into the first."""
        recurrent = np.flatnonzero(self.classes != TRANSIENT)
        transient = np.flatnonzero(self.classes == TRANSIENT)
        leaving = self.rows.transitions[transient][:, recurrent]
        return recurrent, transient, leaving.multiply(1 / self.rows.times[transient, None]).tocsr()

    @cached_property
    def _recurrent(self) -> tuple[LinearSystem, Ints]:
        states = self._parts[0]
        references = np.searchsorted(states, self.classes[states])
        matrix = self.rows.transitions[states][:, states]
        return LinearSystem(matrix, self.rows.times[states], 0.0, references), references

    @cached_property
    def _transient(self) -> LinearSystem:
        _, states, inflow = self._parts
        matrix = self.rows.transitions[states][:, states]
        return LinearSystem(matrix, self.rows.times[states], inflow.sum(axis=1), None)

    def _closed_value(
        self,
        system: LinearSystem,
        references: Ints,
        rates: Floats,
        accuracy: float,
        guess: PolicyValue | None,
    ) -> PolicyValue:
        # Solving for the change from a rough a0 keeps a large constant out of x.
        if guess is None:
            rough, start = float(rates[references[0]]), None
        else:
            start = guess.relative - guess.relative[references]
            rough = float(
                guess.a0[references[0]] + self._discounted * guess.relative[references[0]]
            )
        x, accurate = system.solve(rates - rough, accuracy, start)
        pinned = x[references]
        a0 = rough + (system.border + self._discounted) * pinned
        return PolicyValue(a0, x - pinned, accurate)
