"""The kernel that turns states into rows of q, t and K."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sojourn.envs.engine.dynamics import (
    PROBABILITY,
    TIME,
    TIME_CV,
    TOTAL,
    Dynamics,
    absorbs,
    compute_mask,
    expected_stay,
    in_range,
    list_outcomes,
    load_action,
    mark_choices,
)
from sojourn.envs.engine.indexing import ABSENT, Lookup, number_of
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.support.arrays import Floats, Ints

PROBABILITY_TOLERANCE = 1e-6
DONE, NO_ROOM_FOR_PAIRS, NO_ROOM_FOR_ENTRIES, NO_ROOM_FOR_STATES, FAULTY = range(5)
_STRETCH = 256  # where each state has actions of its own, so many are passed over at a time


class RowBuffers(NamedTuple):
    pair_starts: Ints  # (states + 1,)
    actions: Ints
    rewards: Floats
    times: Floats
    entry_starts: NDArray[np.int32]  # (pairs + 1,)
    columns: NDArray[np.int32]
    weights: Floats

    @classmethod
    def with_room(cls, states: int, pairs: int, entries: int) -> "RowBuffers":
        return cls(
            pair_starts=np.zeros(states + 1, np.int64),
            actions=np.empty(pairs, np.int64),
            rewards=np.empty(pairs),
            times=np.empty(pairs),
            entry_starts=np.zeros(pairs + 1, np.int32),
            columns=np.empty(entries, np.int32),
            weights=np.empty(entries),
        )

    def resize(self, states: int, pairs: int, entries: int) -> None:
        """In place, so that a large table is never in memory twice."""
        self.pair_starts.resize(states + 1, refcheck=False)
        for array in (self.actions, self.rewards, self.times):
            array.resize(pairs, refcheck=False)
        self.entry_starts.resize(pairs + 1, refcheck=False)
        self.columns.resize(entries, refcheck=False)
        self.weights.resize(entries, refcheck=False)


@kernel
def expand_states(
    dynamics: Dynamics,
    lookup: Lookup,
    out: RowBuffers,
    span: tuple[int, int, int],
    policy: Ints,
    decay: float,
) -> tuple[int, int]:
    """Write the rows of some states, and number the states that they lead to.

    `span` holds the first state in `out`, the one at which to go on, and the one at which to stop.
    Every legal action gets a row, or only `policy[state]` if `policy` is not empty. Returns the
    state at which to go on, and why the kernel stopped there.
    """
    origin, first, last = span
    for number in range(first, last):
        state = lookup.states[number]
        events = compute_mask(dynamics, state)
        pair = out.pair_starts[number - origin]
        action = load_action(dynamics, policy[number]) if len(policy) else 0
        end = action + 1 if len(policy) else dynamics.action_count
        while action < end:
            if action % _STRETCH == 0 and _none_legal(dynamics, action):
                action += _STRETCH
                continue
            if not mark_choices(dynamics, action):
                action += 1
                continue
            count = list_outcomes(dynamics, state, action, events)
            status = _write_pair(dynamics, lookup, out, pair, count, decay)
            if status != DONE:
                return number, status
            out.actions[pair] = action
            action, pair = action + 1, pair + 1
        if pair == out.pair_starts[number - origin]:
            return number, FAULTY
        own = out.pair_starts[number - origin]
        if decay == TOTAL and _only_loops(out, number, own, pair) and absorbs(dynamics, state):
            for ended in range(own, pair):
                out.times[ended], out.weights[out.entry_starts[ended]] = 1.0, 0.0
        out.pair_starts[number - origin + 1] = pair
    return last, DONE


@inline
def _none_legal(dynamics: Dynamics, first: int) -> bool:
    if len(dynamics.parts) > 1 or first + _STRETCH > len(dynamics.mask):
        return False
    found = np.int8(0)
    for offset in range(_STRETCH):
        found = np.int8(found | dynamics.mask[np.uint64(first + offset)])
    return bool(found == 0)


@inline
def _only_loops(out: RowBuffers, state: int, first: int, last: int) -> bool:
    loops = out.entry_starts[last] - out.entry_starts[first] == last - first
    for pair in range(first, last):
        loops &= out.rewards[pair] == 0.0 and out.columns[out.entry_starts[pair]] == state
    return bool(loops)


@inline
def _write_pair(
    dynamics: Dynamics, lookup: Lookup, out: RowBuffers, pair: int, count: int, decay: float
) -> int:
    if pair >= len(out.actions):
        return NO_ROOM_FOR_PAIRS
    first = entry = np.int64(out.entry_starts[pair])
    if entry + count > len(out.columns):
        return NO_ROOM_FOR_ENTRIES
    numbers = dynamics.numbers
    total = reward = time = 0.0
    for row in range(count):
        probability = numbers[row, PROBABILITY]
        if probability == 0.0:
            continue
        sound = probability > 0.0 and numbers[row, TIME] >= 0.0 and numbers[row, TIME_CV] >= 0.0
        if not (sound and in_range(dynamics, dynamics.next_states[row])):
            return FAULTY
        column = number_of(lookup, dynamics.next_states[row], True)
        if column == ABSENT:
            return NO_ROOM_FOR_STATES
        earned, lasted, kept = expected_stay(dynamics, row, decay)
        total += probability
        reward += probability * earned
        time += probability * lasted
        entry += _insert(out, first, entry, column, probability * kept)
    if not (abs(total - 1.0) <= PROBABILITY_TOLERANCE and (time > 0.0 or decay == TOTAL)):
        return FAULTY
    if not math.isfinite(reward + time):
        return FAULTY
    # Rows must sum to 1 to the last bit that we can manage: the bounds multiply any excess by V.
    for place in range(first, entry):
        out.weights[place] /= total
    out.rewards[pair] = reward / total
    out.times[pair] = time / total
    out.entry_starts[pair + 1] = entry
    return DONE


@inline
def _insert(out: RowBuffers, first: np.int64, end: np.int64, column: int, weight: float) -> int:
    """Add a weight to a row whose columns are kept in order. Return how much the row grew."""
    # Unsigned, which spares each index a test.
    start, place, moved, one = np.uint64(first), np.uint64(end), np.uint64(end), np.uint64(1)
    while place > start and out.columns[place - one] > column:
        place -= one
    if place > start and out.columns[place - one] == column:
        out.weights[place - one] += weight
        return 0
    while moved > place:
        out.columns[moved] = out.columns[moved - one]
        out.weights[moved] = out.weights[moved - one]
        moved -= one
    out.columns[place] = column
    out.weights[place] = weight
    return 1
