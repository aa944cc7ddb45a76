"""What one policy is worth, and where it spends its time. Any number of closed classes is fine."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sojourn.agents.chains.components import TRANSIENT, closed_classes
from sojourn.agents.chains.linear import SMALL_SYSTEM, LinearSystem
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
        self._classes = closed_classes(rows) if rows.discount is None else np.zeros(rows.count, int)
        #: The first state of each closed class.
        self.closed_classes = np.flatnonzero(self._classes == np.arange(rows.count))

    def value(self, accuracy: Floats | float, guess: PolicyValue | None = None) -> PolicyValue:
        """Solve until each state's Delta is within its `accuracy` of its a0."""
        rows = self.rows
        if len(self.closed_classes) == 1 and rows.count > SMALL_SYSTEM:
            return self._whole.value(accuracy, guess)
        if rows.discount is not None:
            return self._whole.value()
        # Improvement compares the gains of classes before all else, so rough ones make it cycle.
        recurrent, transient, closed = self._split()
        gains, relative = np.zeros(rows.count), np.zeros(rows.count)
        gains[recurrent], relative[recurrent] = closed.value()
        if not len(transient):
            return PolicyValue(gains, relative)
        passing, moves = among(rows, transient), rows.transitions[transient]
        levels = np.unique(gains[recurrent])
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
        if len(self.closed_classes) == 1:
            shares, accurate = self._whole.time_shares(start, accuracy, guess)
        else:
            recurrent, transient, closed = self._split()
            shares, arrivals, accurate = np.zeros_like(start), start, True
            if start[transient].any():
                passing, times = among(self.rows, transient), self.rows.times[transient]
                system = LinearSystem(passing.transitions, times, passing.times / times, None)
                stays, accurate = system.solve(start[transient], accuracy, transposed=True)
                arrivals = start + (stays / times) @ self.rows.transitions[transient]
            shares[recurrent], is_found = closed.time_shares(arrivals[recurrent], accuracy)
            accurate &= is_found
        shares = np.abs(shares)
        return (shares / shares.sum(), accurate) if shares.sum() > 0 else (start, False)

    @cached_property
    def _whole(self) -> "_Bordered":
        return _Bordered(self.rows, np.full(self.rows.count, self.closed_classes[0]))

    def _split(self) -> tuple[Ints, Ints, "_Bordered"]:
        """The recurrent states, the transient ones, and the equations of the first."""
        classes, recurrent = self._classes, np.flatnonzero(self._classes != TRANSIENT)
        rows = replace(among(self.rows, recurrent), times=self.rows.times[recurrent], discount=None)
        closed = _Bordered(rows, np.searchsorted(recurrent, classes[recurrent]))
        return recurrent, np.flatnonzero(classes == TRANSIENT), closed


class _Bordered:
    """The equations of rows in which each state's gain, or a0, is that of its reference state."""

    def __init__(self, rows: Rows, references: Ints) -> None:
        self._rows, self._references = rows, references
        self._leak = float(rows.discount is not None)
        self._system = LinearSystem(rows.transitions, rows.times, self._leak, references)

    def value(
        self, accuracy: Floats | float = 0.0, guess: PolicyValue | None = None
    ) -> PolicyValue:
        a0, relative = guess or PolicyValue.plain(np.zeros(self._rows.count))
        first = PolicyValue(a0[self._references], relative)
        return refine(self._rows, first, self._rows.times, accuracy, self._corrected)

    def time_shares(
        self, start: Floats, accuracy: float, guess: Floats | None = None
    ) -> tuple[Floats, bool]:
        border = self._system.border
        rhs = self._leak * start + border * np.bincount(self._references, start, len(start))
        return self._system.solve(rhs, accuracy * border, guess, transposed=True)

    def _corrected(self, value: PolicyValue, rhs: Floats, accuracy: float) -> PolicyValue:
        x = self._system.solve(rhs, accuracy)[0]
        pinned = x[self._references]
        a0 = value.a0 + (self._system.border + self._leak) * pinned
        relative = value.relative + (x - pinned)
        # Put 0 among the ordinary states, so that an extreme one costs them no digits.
        centre, middle = 0.0, len(relative) // 2
        if self._leak:
            centre = relative[np.abs(a0 + relative).argmin()]
        elif not np.ptp(self._references):
            centre = np.partition(relative, middle)[middle]
        return PolicyValue(a0 + self._leak * centre, relative - centre)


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
