"""Numbering state vectors in the order in which they are first seen."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sojourn.envs.engine.dynamics import copy_state, differ
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.support.arrays import Ints

ABSENT = -1


class Lookup(NamedTuple):
    states: Ints  # (capacity, R)
    used: Ints  # (1,)
    slots: NDArray[np.int32]
    low: Ints
    strides: Ints
    direct: bool  # every point of the model's box has a slot of its own, so nothing is hashed


_INTS = np.zeros(1, np.int64)
#: It has the type of every `Lookup`, for `unpacker`.
BLANK_LOOKUP = Lookup(_INTS[None], _INTS, np.zeros(1, np.int32), _INTS, _INTS, True)


class StateIndex:
    """A set of states, all within `low` and `high`, that grows on request."""

    def __init__(self, low: Ints, high: Ints, states: Ints, room: int = 0) -> None:
        self._low, self._high = low, high
        self._allocate(states, max(len(states), room, 1))

    def __len__(self) -> int:
        return int(self.lookup.used[0])

    @property
    def states(self) -> Ints:
        return self.lookup.states[: len(self)]

    def reserve(self, more: int) -> None:
        if len(self) + more > len(self.lookup.states):
            self._allocate(self.states, max(2 * len(self.lookup.states), len(self) + more))

    def add(self, states: Ints) -> Ints:
        """The number of each state, new ones included."""
        self.reserve(int((self.find(states) == ABSENT).sum()))
        return self._number(states, True)

    def find(self, states: Ints) -> Ints:
        """The number of each state, or ABSENT."""
        return self._number(states, False)

    def _number(self, states: Ints, add: bool) -> Ints:
        numbers = np.empty(len(states), np.int64)
        _number_all(self.lookup, np.require(states, np.int64, ["C", "W"]), add, numbers)
        return numbers

    def _allocate(self, states: Ints, capacity: int) -> None:
        widths = [int(width) for width in self._high - self._low + 1]
        volume = math.prod(widths)
        direct = volume <= max(16 * capacity, 1 << 16)
        if direct:
            strides = np.array([math.prod(widths[axis + 1 :]) for axis in range(len(widths))])
        else:
            strides = np.random.default_rng(0).integers(2**63, size=len(widths)) | 1
        slots = np.full(volume if direct else 1 << (2 * capacity).bit_length(), ABSENT, np.int32)
        room = np.empty((capacity, len(widths)), np.int64)
        self.lookup = Lookup(room, np.zeros(1, np.int64), slots, self._low, strides, direct)
        self._number(states, True)


@inline
def number_of(lookup: Lookup, state: Ints, add: bool) -> int:
    """A state's number. ABSENT if it is new, and is not to be added or there is no room."""
    slot = 0
    for coordinate in range(len(state)):
        slot += (state[coordinate] - lookup.low[coordinate]) * lookup.strides[coordinate]
    if not lookup.direct:
        wrap = len(lookup.slots) - 1
        slot = ((slot ^ (slot >> 29)) * 0x2545F4914F6CDD1D >> 32) & wrap
        while lookup.slots[slot] != ABSENT and differ(lookup.states[lookup.slots[slot]], state):
            slot = (slot + 1) & wrap
    if add and lookup.slots[slot] == ABSENT and lookup.used[0] < len(lookup.states):
        lookup.slots[slot] = lookup.used[0]
        copy_state(state, lookup.states[lookup.used[0]])
        lookup.used[0] += 1
    number: int = lookup.slots[slot]
    return number


@kernel
def _number_all(lookup: Lookup, states: Ints, add: bool, numbers: Ints) -> None:
    for row in range(len(states)):
        numbers[row] = number_of(lookup, states[row], add)
