"""What a model has answered, kept in a form that is quick to draw from.

Runs keep meeting the same states, and asking the model costs many times more than a draw. So a pair
that comes round again is listed once, with the numbers of the states that it leads to. A draw finds
its outcome through a guide table (Chen and Asau 1974), and finds the one that the model would give.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sojourn.envs.engine.draws import fraction, keyed_bits, peek
from sojourn.envs.engine.dynamics import (
    NO_DRAW,
    OUTCOMES_SIGNATURE,
    PROBABILITY,
    Dynamics,
    call_listing,
    compute_mask,
    copy_state,
    differ,
    in_range,
    is_terminal,
    list_outcomes,
)
from sojourn.envs.engine.indexing import ABSENT, BLANK_LOOKUP, Lookup, StateIndex, number_of
from sojourn.envs.engine.jit import address_of, inline, kernel
from sojourn.envs.engine.process import Process, is_numbered, kernels_of, limits_of
from sojourn.envs.support.arrays import Floats, Ints, Streams

# Memory is taken only as it is filled, and comes to some tens of megabytes at most.
MOST_STATES, _MOST_PAIRS, _MOST_ROWS = 1 << 18, 1 << 21, 1 << 18
_MOST_OUTCOMES, _LINKS_PER_ROW, _CELLS_PER_ROW, _RECENT_LAWS = 250, 16, 8, 1 << 14
_PATIENCE = 50_000  # it is given up once it has missed this many times more than it has hit
_TAIL = 2e-12  # a listing may have cut off a tail, so the model is asked about draws this high
NEW, MET, UNLISTED = 0, -1, -2  # in `places`; any other entry is a place in `links`
# From a pair's place on: the first row of its law, how many rows, and then its next states.
_FIRST, _COUNT, _TARGETS = range(3)
_LINK, _COLUMNS = 5, 6  # a row's last column says where its next state is, from the pair's place
CREDIT, MISSES, _LINKS, _ROWS = range(4)  # entries of `tally`


class Memo(NamedTuple):
    """Each thread needs its own. Pairs with the same chances, rewards and times share a law."""

    seen: Lookup
    limits: Ints  # the model is asked about a move to a state that reaches one
    listing_address: int  # for a model that draws; see `Kernels.list_single_draw`
    places: NDArray[np.int32]  # (states, pairs of each)
    actions: Ints  # likewise: the legal action that is taken
    links: NDArray[np.int32]
    rows: Floats  # as `Dynamics.numbers`, but with cumulative probabilities
    keys: Ints  # at a law's first row: the key of its draw, for a model that draws
    guides: NDArray[np.uint8]  # the first row on which a draw in each cell can fall
    recent: NDArray[np.int32]  # the first rows of some laws, by their hashes
    tally: Ints


def new_memo(model: Process, pairs_per_state: int) -> Memo:
    """A blank one, if no memo can serve the model."""
    kernels = kernels_of(model, False)
    room = min(model.count_states(), MOST_STATES, _MOST_PAIRS // pairs_per_state)
    if not (room and is_numbered(model)) or (kernels.draw and not kernels.list_single_draw):
        return blank_memo()
    memo = blank_memo((room, pairs_per_state), _MOST_ROWS)
    memo.tally[CREDIT] = 2**62 if kernels.calls_python else _PATIENCE  # in Python, any hit pays
    listing = address_of(kernels.list_single_draw, OUTCOMES_SIGNATURE)
    seen = StateIndex(model.low, model.high, model.start_states[:0], room)
    return memo._replace(seen=seen.lookup, limits=limits_of(model), listing_address=listing)


def blank_memo(pairs: tuple[int, int] = (1, 1), rows: int = 1) -> Memo:
    """It is out of credit, and so is never used."""
    return Memo(
        seen=BLANK_LOOKUP,
        limits=np.zeros(1, np.int64),
        listing_address=0,
        places=np.zeros(pairs, np.int32),
        actions=np.empty(pairs, np.int64),
        links=np.zeros(rows * _LINKS_PER_ROW, np.int32),
        rows=np.zeros((rows, _COLUMNS)),
        keys=np.zeros(rows, np.int64),
        guides=np.empty(rows * _CELLS_PER_ROW, np.uint8),
        recent=np.zeros(min(rows, _RECENT_LAWS), np.int32),
        tally=np.array([-1, 0, 1, 0]),
    )


@inline
def place_of(memo: Memo, number: int, slot: int) -> int:
    """Where a pair is in `links`, or 0 if it is not listed."""
    return 0 if number == ABSENT else max(int(memo.places[np.uint64(number), np.uint64(slot)]), 0)


@inline
def next_draw(memo: Memo, place: int, streams: Streams, stream: int) -> float:
    """The number by which the model would choose that pair's outcome. The stream does not move."""
    first, bits = memo.links[np.uint64(place + _FIRST)], peek(streams, stream)
    key = memo.keys[np.uint64(first)]
    return fraction(keyed_bits(bits, key) if memo.listing_address != 0 else bits)


@inline
def recall(memo: Memo, place: int, draw: float) -> tuple[int, np.uint64]:
    """The next state's number, or ABSENT if the model must be asked, and the outcome's row."""
    if place == 0:
        return ABSENT, np.uint64(0)
    at = np.uint64(place)  # unsigned, which spares each index a test
    first = np.uint64(memo.links[at + np.uint64(_FIRST)])
    cell = int(draw * (memo.links[at + np.uint64(_COUNT)] * _CELLS_PER_ROW))
    row = first + np.uint64(memo.guides[first * np.uint64(_CELLS_PER_ROW) + np.uint64(cell)])
    row += np.uint64(draw >= memo.rows[row, PROBABILITY])  # with no branch to mispredict
    while draw >= memo.rows[row, PROBABILITY]:
        row += np.uint64(1)
    return int(memo.links[at + np.uint64(int(memo.rows[row, _LINK]))]), row


@inline
def note_miss(
    memo: Memo, dynamics: Dynamics, number: int, slot: int, action: int, may_list: bool
) -> None:
    """The model was asked about a pair. List it if it was met before, or if most pairs were."""
    memo.tally[CREDIT] -= 1
    memo.tally[MISSES] += 1
    if number == ABSENT:
        return
    is_new = memo.places[number, slot] == NEW
    if is_new:
        memo.places[number, slot], memo.actions[number, slot] = MET, action
    if memo.actions[number, slot] != action:  # a rule that acts at random, or has a memory
        memo.tally[CREDIT] = -(2**62)
    is_due = memo.tally[CREDIT] >= (_PATIENCE if is_new else 0)
    if memo.places[number, slot] == MET and may_list and is_due:
        memo.places[number, slot] = _list(memo, dynamics, memo.seen.states[number], action)


@kernel
def _list(memo: Memo, dynamics: Dynamics, state: Ints, action: int) -> int:
    place, first, key = memo.tally[_LINKS], memo.tally[_ROWS], 0
    if place + _TARGETS + _MOST_OUTCOMES >= len(memo.links):
        return UNLISTED
    if memo.listing_address == 0:
        count = list_outcomes(dynamics, state, action, compute_mask(dynamics, state))
    else:
        count = call_listing(dynamics, memo.listing_address, state, action, NO_DRAW)
        key = dynamics.next_states[count, 0]
    if not 0 < count < _MOST_OUTCOMES or first + count >= len(memo.rows):
        return UNLISTED
    total, digest, link = 0.0, 0.0, _TARGETS - 1
    for row in range(count):
        numbers, target = dynamics.numbers[row], dynamics.next_states[row]
        law = memo.rows[first + row]
        if row == 0 or differ(target, dynamics.next_states[row - 1]):
            link += 1
            memo.links[place + link] = _number_if_plain(memo, dynamics, target)
        total += numbers[PROBABILITY] if numbers[PROBABILITY] > 0.0 else 0.0
        copy_state(numbers, law)
        law[PROBABILITY], law[_LINK] = min(total, 1.0 - _TAIL), link
        digest = 0.93 * digest + (total + 1.37 * law[1] + link) + (1.73 * law[2] + 2.11 * law[3])
    # One more row catches any draw that is left.
    memo.rows[first + count, PROBABILITY], memo.rows[first + count, _LINK] = 2.0, link + 1
    memo.links[place + link + 1] = ABSENT
    memo.keys[first] = key
    memo.tally[_LINKS] = place + link + 2
    memo.links[place + _FIRST] = _shared(memo, first, count, digest)
    memo.links[place + _COUNT] = count + 1
    return int(place)


@inline
def _number_if_plain(memo: Memo, dynamics: Dynamics, state: Ints) -> int:
    is_plain = in_range(dynamics, state) and not is_terminal(dynamics, state)
    for coordinate in range(len(state)):
        is_plain &= state[coordinate] != memo.limits[coordinate]
    return number_of(memo.seen, state, True) if is_plain else ABSENT


@inline
def _shared(memo: Memo, first: int, count: int, digest: float) -> int:
    """The first row of a law like that just written: an earlier one, or else itself."""
    slot = (np.float64(digest).view(np.int64) * 0x2545F4914F6CDD1D >> 40) & (_RECENT_LAWS - 1)
    earlier = memo.recent[slot]
    same = earlier < first and memo.keys[earlier] == memo.keys[first]
    for row in range(count if same else 0):
        same &= not differ(memo.rows[earlier + row], memo.rows[first + row])
    if same and memo.rows[earlier + count, PROBABILITY] == 2.0:
        return int(earlier)
    memo.recent[slot], memo.tally[_ROWS] = first, first + count + 1
    row, cells = 0, (count + 1) * _CELLS_PER_ROW
    for cell in range(cells):
        while memo.rows[first + row, PROBABILITY] * cells < cell:
            row += 1
        memo.guides[first * _CELLS_PER_ROW + cell] = row
    return first
