"""A model given as a list of outcomes: what users' arrays, files and toy-text tables become."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn.envs.engine.dynamics import copy_state
from sojourn.envs.engine.indexing import ABSENT, BLANK_LOOKUP, Lookup, StateIndex, number_of
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.engine.packing import digest_of, pack, unpacker
from sojourn.envs.engine.process import Kernels
from sojourn.envs.files.listing import END_LABEL, Listing
from sojourn.envs.models.compiled import EngineModel
from sojourn.envs.support.arrays import Floats, Ints, Mask
from sojourn.envs.support.errors import SojournError


class _Arrays(NamedTuple):
    lookup: Lookup
    choices: Ints
    pair_starts: Ints  # (states + 1,)
    actions: Ints
    outcome_starts: Ints  # (pairs + 1,)
    targets: Ints
    numbers: Floats


class ListedModel(EngineModel):
    """States keep the numbers that they have in the listing.

    Args:
        choices: The sizes of an action's parts, if it has several. Each state must then offer
            every combination of the choices that it offers.
    """

    def __init__(self, listing: Listing, choices: Sequence[int] | None = None) -> None:
        self.listing, count = listing, len(listing.start_probabilities)
        self.has_vectors = listing.state_vectors is not None
        vectors = listing.state_vectors
        self._vectors = np.arange(count)[:, None] if vectors is None else vectors
        changes = (np.diff(listing.states) != 0) | (np.diff(listing.actions) != 0)
        outcome_starts = np.flatnonzero(np.r_[True, changes, True])
        super().__init__(
            low=self._vectors.min(axis=0),
            high=self._vectors.max(axis=0),
            n_actions=listing.n_actions,
            costs=listing.costs,
            action_names=listing.action_labels,
            coordinate_names=None if self.has_vectors else ["state"],
            max_outcomes=int(np.diff(outcome_starts).max()),
        )
        self.choices = tuple(choices or self.choices)
        self._index = StateIndex(self.low, self.high, self._vectors)
        self._arrays = _Arrays(
            self._index.lookup,
            np.array(self.choices),
            np.searchsorted(listing.states[outcome_starts[:-1]], np.arange(count + 1)),
            listing.actions[outcome_starts[:-1]].astype(np.int64),
            outcome_starts,
            np.ascontiguousarray(listing.next_states, np.int64),
            np.ascontiguousarray(listing.numbers, np.float64),
        )
        self._digest = digest_of(self._arrays)
        starts = np.flatnonzero(listing.start_probabilities)
        self.start_states = self._vectors[starts]
        self.start_probabilities = listing.start_probabilities[starts]
        self._state_offset, self._action_offset = listing.state_offset, listing.action_offset
        if listing.terminal is not None:
            self.terminal_state = tuple(self._vectors[listing.terminal].tolist())

    @property
    def name(self) -> str:
        return self.listing.name

    def count_states(self) -> int:
        return len(self._vectors)

    def list_states(self) -> Ints:
        return self._vectors

    def state_label(self, state: Sequence[int]) -> str:
        labels, is_inside = self.listing.state_labels, (self.low <= state) & (state <= self.high)
        number = self._index.find(np.array([state]))[0] if labels and is_inside.all() else ABSENT
        if labels and number != ABSENT:
            return labels[int(number)]
        if tuple(state) == self.terminal_state:
            return END_LABEL
        if self.has_vectors:
            return super().state_label(state)
        return str(state[0] + self._state_offset)

    def _kernels(self, for_planning: bool) -> Kernels:
        return Kernels(pack(self._arrays), _write_actions, _write_outcomes, contents=self._digest)


_unpack = unpacker(_Arrays._make([BLANK_LOOKUP, *[np.zeros(1, np.int64)] * 5, np.zeros((1, 1))]))


@kernel
def _write_actions(packed: Floats, state: Ints, mask: Mask) -> None:
    listed = _unpack(packed)
    first, last = _pairs(listed, state)
    for action in listed.actions[first:last]:
        slot = len(mask)
        for size in listed.choices[::-1]:
            slot -= size
            mask[slot + action % size] = 1
            action //= size


@kernel
def _write_outcomes(
    packed: Floats, state: Ints, action: int, next_states: Ints, numbers: Floats
) -> int:
    listed = _unpack(packed)
    first, last = _pairs(listed, state)
    pair = first + np.searchsorted(listed.actions[first : last - 1], action)
    start, end = listed.outcome_starts[pair], listed.outcome_starts[pair + 1]
    for row in range(end - start):
        copy_state(listed.lookup.states[listed.targets[start + row]], next_states[row])
        copy_state(listed.numbers[start + row], numbers[row])
    return int(end - start)


@inline
def _pairs(listed: _Arrays, state: Ints) -> tuple[int, int]:
    number = number_of(listed.lookup, state, False)
    if number == ABSENT:
        raise SojournError("This vector is not one of the table's state_vectors.")
    return listed.pair_starts[number], listed.pair_starts[number + 1]
