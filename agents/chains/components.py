"""Strongly connected components (Tarjan 1972).

SciPy's would need a copy of the table to leave pairs out, and promises no order.
"""

from typing import NamedTuple

import numpy as np

from sojourn.agents.chains.kernels import RowArrays, arrays_of
from sojourn.envs.engine.jit import kernel
from sojourn.envs.support.arrays import Array, Flags, Ints
from sojourn.envs.tables.rows import Rows

TRANSIENT = -1
_PLACED = 2**32 - 1


class Components(NamedTuple):
    """Numbered so that no move leads to a higher number."""

    labels: Ints  # of each state
    order: Ints  # the states, by their labels
    places: Ints  # of each state in the order
    edges: Ints  # where each component starts in the order, and where the last one ends

    @classmethod
    def of(cls, labels: Ints, order: Ints) -> "Components":
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        return cls(labels, order, places, np.r_[0, np.cumsum(np.bincount(labels))])

    @property
    def size(self) -> int:
        return len(self.edges) - 1


def components(rows: Rows, allowed: Flags | None = None) -> Components:
    """Those of the moves that have weight, under all pairs or the `allowed` ones."""
    live = rows.transitions.data > 0
    if allowed is not None:
        live &= np.repeat(allowed, np.diff(rows.transitions.indptr))
    labels, order = np.empty((2, rows.count), np.int64)
    _search(arrays_of(rows), live, np.zeros((5, rows.count), np.uint32), labels, order)
    return Components.of(labels, order)


def leaves(rows: Rows, labels: Ints) -> Flags:
    """Whether each pair can lead to a state with another label than its own."""
    found = np.zeros(len(rows.rewards), bool)
    _mark_leaving(arrays_of(rows), labels, found)
    return found


def closed_classes(rows: Rows, parts: Components | None = None) -> Ints:
    """For each state of one policy, the first state of its closed class, or TRANSIENT.

    For total reward, a class in which the episode can end is not closed.
    """
    parts = parts or components(rows)
    if parts.size == 1 and rows.discount is None:
        return parts.labels
    firsts = np.empty(parts.size, np.int64)
    firsts[parts.labels[::-1]] = np.arange(rows.count)[::-1]
    ends = (rows.times > 0) & (rows.discount is not None)
    firsts[parts.labels[leaves(rows, parts.labels) | ends]] = TRANSIENT
    return np.asarray(firsts[parts.labels])


@kernel
def _mark_leaving(rows: RowArrays, labels: Ints, found: Flags) -> None:
    for state in range(len(labels)):
        for pair in range(rows.pair_starts[state], rows.pair_starts[state + 1]):
            for entry in range(rows.entry_starts[pair], rows.entry_starts[pair + 1]):
                if rows.weights[entry] > 0 and labels[rows.columns[entry]] != labels[state]:
                    found[pair] = True


@kernel
def _search(rows: RowArrays, live: Flags, scratch: Array, labels: Ints, order: Ints) -> None:
    """`lows` is 0 until a state is met, and _PLACED once it has its label."""
    ranks, lows, cursors, path, waiting = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    met = held = placed = label = 0
    for root in range(len(ranks)):
        depth, path[0] = (-1 if lows[root] else 0), root
        while depth >= 0:
            state = path[depth]
            if lows[state] == 0:
                cursors[state], waiting[held] = rows.entry_starts[rows.pair_starts[state]], state
                met, held = met + 1, held + 1
                ranks[state] = lows[state] = met
            low, goes_down = lows[state], False
            for entry in range(cursors[state], rows.entry_starts[rows.pair_starts[state + 1]]):
                if live[entry]:
                    theirs = lows[rows.columns[entry]]
                    if theirs == 0:  # this entry gets another look on the way back
                        cursors[state], path[depth + 1] = entry, rows.columns[entry]
                        goes_down = True
                        break
                    low = min(low, theirs)
            lows[state], depth = low, depth + (1 if goes_down else -1)
            while not goes_down and lows[state] == ranks[state]:
                held -= 1
                member = waiting[held]
                labels[member], order[placed], lows[member] = label, member, _PLACED
                placed, label = placed + 1, label + (member == state)
