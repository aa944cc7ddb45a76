"""What one policy is worth, and where it spends its time. Any number of closed classes is fine."""

from functools import cached_property

import numpy as np

from sojourn.agents.chains.components import TRANSIENT, all_reach_the_first, closed_classes
from sojourn.agents.chains.linear import LARGEST_DENSE, LinearSystem
from sojourn.agents.chains.residuals import PolicyValue, refine
from sojourn.agents.chains.transient import among, total_until_leaving
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.tables.rows import Rows

_SAME_GAIN = 4e-15  # relatively: what rounding leaves of a sum of chances that should be 1


def from_start(start: Floats, figures: Floats | float) -> float:
    """The mean over the start distribution. A state that is no start may be worth anything."""
    starts = np.flatnonzero(start)
    chosen = np.broadcast_to(figures, start.shape)[starts]
    if (chosen == chosen[0]).all():
        return float(chosen[0])
    return -np.inf if (chosen == -np.inf).any() else float(start[starts] @ chosen)


class Chain:
    """The rows of a whole table, with one pair per state, in the long run or under discounting."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self._discounted = rows.discount is not None

    @cached_property
    def classes(self) -> Ints:
        """For each state, the first state of its closed class, or TRANSIENT."""
        return closed_classes(self.rows)

    @cached_property
    def closed_classes(self) -> Ints:
        """The first state of each closed class."""
        if all_reach_the_first(self.rows):
            return np.zeros(1, np.int64)
        return np.flatnonzero(self.classes == np.arange(self.rows.count))

    def value(self, accuracy: Floats | float, guess: PolicyValue | None = None) -> PolicyValue:
        """Solve until each state's Delta is within its `accuracy` of its a0."""
        rows = self.rows
        is_small = rows.count <= LARGEST_DENSE
        accuracy = np.broadcast_to(0.0 if is_small else accuracy, rows.count)
        if self._discounted or (self._is_one_system and not is_small):
            return self._closed_value(rows, *self._whole, accuracy, None if is_small else guess)
        recurrent, transient, _ = self._parts
        kept = rows.take_states(recurrent)
        # Improvement compares the gains of classes before all else, so rough ones make it cycle.
        closed = self._closed_value(kept, *self._recurrent, np.zeros(kept.count), None)
        gains, relative = np.zeros(rows.count), np.zeros(rows.count)
        gains[recurrent], relative[recurrent] = closed.a0, closed.relative
        if not len(transient):
            return PolicyValue(gains, relative)
        passing, moves = among(rows, transient), rows.transitions[transient]
        levels = np.unique(closed.a0)
        if len(levels) == 1:
            gains[transient] = levels[0]
        else:
            gains[transient] = _snapped(total_until_leaving(passing.paying(moves @ gains)), levels)
        rewards = passing.rewards - gains[transient] * rows.times[transient] + moves @ relative
        relative[transient] = total_until_leaving(passing.paying(rewards))
        return PolicyValue(gains, relative)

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
        rows: Rows,
        system: LinearSystem,
        references: Ints,
        accuracy: Floats,
        guess: PolicyValue | None,
    ) -> PolicyValue:
        def corrected(value: PolicyValue, rhs: Floats, needed: float) -> PolicyValue:
            x = system.solve(rhs, needed)[0]
            pinned = x[references]
            a0 = value.a0 + (system.border + self._discounted) * pinned
            return self._centred(PolicyValue(a0, value.relative + (x - pinned)))

        if guess is None:
            guess = PolicyValue(np.zeros(rows.count), np.zeros(rows.count))
        guess = PolicyValue(guess.a0[references], guess.relative)
        return refine(rows, guess, rows.times, accuracy, corrected)

    def _centred(self, value: PolicyValue) -> PolicyValue:
        """Put 0 among the ordinary states, so that an extreme one costs them no digits."""
        a0, relative = value
        if self._discounted:
            centre = relative[np.abs(a0 + relative).argmin()]
            return PolicyValue(a0 + centre, relative - centre)
        if not self._is_one_system:
            return value
        middle = len(relative) // 2
        return PolicyValue(a0, relative - np.partition(relative, middle)[middle])


def unequal_gains(rows: Rows, pairs: Ints, tolerance: float) -> tuple[Floats, Ints] | None:
    """A policy's gain in each state, and a state of its worst and best classes, if they differ."""
    chain = Chain(rows.take_pairs(pairs))
    if len(firsts := chain.closed_classes) == 1:
        return None
    gains = chain.value(0.0).a0
    if np.ptp(gains) <= tolerance * np.abs(gains).max():
        return None
    return gains, np.sort(firsts[[gains[firsts].argmin(), gains[firsts].argmax()]])


def _snapped(gains: Floats, levels: Floats) -> Floats:
    """A state that can reach one class alone has just its gain, and rounding must not hide that."""
    above = np.clip(np.searchsorted(levels, gains), 1, len(levels) - 1)
    nearest = levels[above - (gains - levels[above - 1] < levels[above] - gains)]
    return np.where(np.abs(gains - nearest) <= _SAME_GAIN * np.abs(nearest), nearest, gains)
