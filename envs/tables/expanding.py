"""Turning states into rows of q, t and K, block by block, on every core where that is safe."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sojourn.envs.engine.dynamics import (
    PROBABILITY,
    TIME,
    TIME_CV,
    TOTAL,
    Dynamics,
    absorbs,
    compute_mask,
    decay_of,
    expected_stay,
    in_range,
    list_outcomes,
    load_action,
    mark_choices,
)
from sojourn.envs.engine.faults import PROBABILITY_TOLERANCE, raise_fault
from sojourn.envs.engine.indexing import ABSENT, Lookup, StateIndex, number_of
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.engine.process import Process, as_rows, calls_python, dynamics_of, is_numbered
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.deadline import check_time
from sojourn.envs.support.errors import TooLargeError
from sojourn.envs.support.threads import team, thread_count
from sojourn.envs.tables.rows import Rows

# Progress and Ctrl-C get a look between blocks, which double up to about this many entries.
_FIRST_BLOCK, _BLOCK_ENTRIES = 64, 250_000
_OVERRUN = 4  # times those entries, past which a block gets no more memory until `watch` has looked
_DONE, _NO_ROOM_FOR_PAIRS, _NO_ROOM_FOR_ENTRIES, _NO_ROOM_FOR_STATES, _FAULTY = range(5)
_STRETCH = 256  # where each state has actions of its own, so many are passed over at a time


def expand(
    model: Process,
    index: StateIndex,
    discount: float | None,
    *,
    limit: int | None = None,
    policy: Ints | None = None,
    room: tuple[int, int] = (0, 0),
    watch: Callable[[int, int, int], object] = lambda *sizes: False,
) -> Rows:
    """The rows of the states in `index`, which grows by the states that they lead to.

    Args:
        limit: Stop after this many states. Otherwise new states get rows too, until none is left.
        policy: The one action of each state that gets a row. Otherwise all legal actions do.
        room: The pairs and entries to expect. Memory is taken only as they are written.
        watch: Called now and then with the states, pairs and entries so far. True stops there.
    """
    if policy is None and not is_numbered(model):
        raise TooLargeError(
            f"{model.name} has too many actions to list those of a state. Use AutoAgent or "
            "DirectSearchAgent, with no basis of your own."
        )
    threads = thread_count() if limit is None and policy is None and not calls_python(model) else 1
    dynamics = [dynamics_of(model, for_planning=True) for _ in range(threads)]
    actions = as_rows(np.require([] if policy is None else policy, np.int64, ["C", "W"]))
    main, block = _Writer(index, *room), _FIRST_BLOCK
    writers = [main]

    def work(thread: int) -> None:
        if thread < len(writers):
            writers[thread].write(dynamics[thread], actions, decay_of(discount))

    with team(threads) as run_all:
        while main.done < (end := len(index) if limit is None else min(limit, len(index))):
            check_time()
            # The first block is written in place. Each other numbers its states on its own.
            lasts = [*range(main.done + block, end, block), end][:threads]
            blocks = (index.states[first:last] for first, last in pairwise(lasts))
            writers[1:] = [_Writer(StateIndex(model.low, model.high, each)) for each in blocks]
            main.last = lasts[0]
            run_all(work)
            for writer in writers:
                if writer.is_faulty:
                    raise_fault(model, tuple(writer.index.states[writer.done].tolist()))
                if writer is not main:
                    main.append(writer)
                if writer.done < writer.last:  # the later blocks would leave a gap
                    break
            if watch(*main.sizes):
                break
            block = min(2 * block, _BLOCK_ENTRIES * (main.done + 1) // (main.sizes[2] + 1) + 1)
    out, states = main.out, index.states
    out.resize(*main.sizes)
    parts = (out.weights, out.columns, out.entry_starts)
    matrix = sparse.csr_array(parts, shape=(len(out.actions), len(states)))
    if threads > 1:
        matrix.sort_indices()
    return Rows(states, out.pair_starts, out.actions, out.rewards, out.times, matrix, discount)


class _Buffers(NamedTuple):
    pair_starts: Ints  # (states + 1,)
    actions: Ints
    rewards: Floats
    times: Floats
    entry_starts: NDArray[np.int32]  # (pairs + 1,)
    columns: NDArray[np.int32]
    weights: Floats

    def resize(self, states: int, pairs: int, entries: int) -> None:
        """In place, so that a large table is never in memory twice."""
        self.pair_starts.resize(states + 1, refcheck=False)
        for array in (self.actions, self.rewards, self.times):
            array.resize(pairs, refcheck=False)
        self.entry_starts.resize(pairs + 1, refcheck=False)
        self.columns.resize(entries, refcheck=False)
        self.weights.resize(entries, refcheck=False)


class _Writer:
    """The rows of the first `done` states of an index, on their way to `last`."""

    def __init__(self, index: StateIndex, pairs: int = 0, entries: int = 0) -> None:
        self.index, self.done, self.last, self.is_faulty = index, 0, len(index), False
        self.out = _Buffers(
            pair_starts=np.zeros(1, np.int64),
            actions=np.empty(pairs, np.int64),
            rewards=np.empty(pairs),
            times=np.empty(pairs),
            entry_starts=np.zeros(pairs + 1, np.int32),
            columns=np.empty(entries, np.int32),
            weights=np.empty(entries),
        )

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The states, pairs and entries written."""
        pairs = int(self.out.pair_starts[self.done])
        return self.done, pairs, int(self.out.entry_starts[pairs])

    def write(self, dynamics: Dynamics, policy: Ints, decay: float) -> None:
        """It stops short at a state that is faulty, or if the block proves far too large."""
        self._reserve(states=self.last)
        most_entries = self.sizes[2] + _OVERRUN * _BLOCK_ENTRIES
        while True:
            self.done, status = _write_states(
                dynamics, self.index.lookup, self.out, (self.done, self.last), policy, decay
            )
            self.is_faulty = status == _FAULTY
            if status in (_DONE, _FAULTY) or self.sizes[2] > most_entries:
                return
            if status == _NO_ROOM_FOR_PAIRS:
                self._reserve(pairs=len(self.out.actions) + 1)
            elif status == _NO_ROOM_FOR_ENTRIES:
                self._reserve(entries=len(self.out.columns) + 1)
            else:
                self.index.reserve(1024)
            check_time()

    def append(self, other: "_Writer") -> None:
        before, after = self.sizes, np.add(self.sizes, other.sizes).tolist()
        states, pairs, entries = map(slice, before, after)
        out, added = self.out, other.out
        added.resize(*other.sizes)
        self._reserve(*after)
        out.pair_starts[1:][states] = added.pair_starts[1:] + pairs.start
        out.entry_starts[1:][pairs] = added.entry_starts[1:] + entries.start
        out.actions[pairs], out.rewards[pairs] = added.actions, added.rewards
        out.times[pairs], out.weights[entries] = added.times, added.weights
        out.columns[entries] = self.index.add(other.index.states)[added.columns]
        self.done += other.done

    def _reserve(self, states: int = 0, pairs: int = 0, entries: int = 0) -> None:
        out = self.out
        held = (len(out.pair_starts) - 1, len(out.actions), len(out.columns))
        wanted = zip(held, (states, pairs, entries), strict=True)
        out.resize(*(has if has >= needs else needs + needs // 2 + 4096 for has, needs in wanted))


@kernel
def _write_states(
    dynamics: Dynamics,
    lookup: Lookup,
    out: _Buffers,
    span: tuple[int, int],
    policy: Ints,
    decay: float,
) -> tuple[int, int]:
    """Write the rows of some states, and number the states that they lead to.

    Every legal action gets a row, or only `policy[state]` if `policy` is not empty. Returns the
    state at which to go on, and why the kernel stopped there.
    """
    for number in range(*span):
        state = lookup.states[number]
        events = compute_mask(dynamics, state)
        first = pair = out.pair_starts[number]
        action = load_action(dynamics, policy[number]) if len(policy) else 0
        end = action + 1 if len(policy) else dynamics.action_count
        while action < end:
            if action % _STRETCH == 0 and _none_legal(dynamics, action):
                action += _STRETCH
                continue
            if mark_choices(dynamics, action):
                count = list_outcomes(dynamics, state, action, events)
                status = _write_pair(dynamics, lookup, out, pair, count, decay)
                if status != _DONE:
                    return number, status
                out.actions[pair] = action
                pair += 1
            action += 1
        if pair == first:
            return number, _FAULTY
        has_one_outcome_each = out.entry_starts[pair] - out.entry_starts[first] == pair - first
        may_loop = has_one_outcome_each and out.columns[out.entry_starts[first]] == number
        if decay == TOTAL and may_loop and absorbs(dynamics, state):
            for ended in range(first, pair):
                out.times[ended], out.weights[out.entry_starts[ended]] = 1.0, 0.0
        out.pair_starts[number + 1] = pair
    return span[1], _DONE


@inline
def _none_legal(dynamics: Dynamics, first: int) -> bool:
    if len(dynamics.parts) > 1 or first + _STRETCH > len(dynamics.mask):
        return False
    found = np.int8(0)
    for offset in range(_STRETCH):
        found = np.int8(found | dynamics.mask[np.uint64(first + offset)])
    return bool(found == 0)


@inline
def _write_pair(
    dynamics: Dynamics, lookup: Lookup, out: _Buffers, pair: int, count: int, decay: float
) -> int:
    if pair >= len(out.actions):
        return _NO_ROOM_FOR_PAIRS
    first = entry = np.int64(out.entry_starts[pair])
    if entry + count > len(out.columns):
        return _NO_ROOM_FOR_ENTRIES
    numbers = dynamics.numbers
    total = reward = time = 0.0
    for row in range(count):
        probability = numbers[row, PROBABILITY]
        if probability == 0.0:
            continue
        sound = probability > 0.0 and numbers[row, TIME] >= 0.0 and numbers[row, TIME_CV] >= 0.0
        if not (sound and in_range(dynamics, dynamics.next_states[row])):
            return _FAULTY
        column = number_of(lookup, dynamics.next_states[row], True)
        if column == ABSENT:
            return _NO_ROOM_FOR_STATES
        earned, lasted, kept = expected_stay(dynamics, row, decay)
        total += probability
        reward += probability * earned
        time += probability * lasted
        entry += _insert(out, first, entry, column, probability * kept)
    if not (abs(total - 1.0) <= PROBABILITY_TOLERANCE and (time > 0.0 or decay == TOTAL)):
        return _FAULTY
    if not math.isfinite(reward + time):
        return _FAULTY
    # Rows must sum to 1 to the last bit that we can manage: the bounds multiply any excess by V.
    for place in range(first, entry):
        out.weights[place] /= total
    out.rewards[pair] = reward / total
    out.times[pair] = time / total
    out.entry_starts[pair + 1] = entry
    return _DONE


@inline
def _insert(out: _Buffers, first: np.int64, end: np.int64, column: int, weight: float) -> int:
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
