"""Turning states into rows, block by block, on every core where that is safe."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from sojourn.envs.engine import expansion
from sojourn.envs.engine.dynamics import decay_of
from sojourn.envs.engine.expansion import RowBuffers, expand_states
from sojourn.envs.engine.faults import check_state
from sojourn.envs.engine.indexing import StateIndex
from sojourn.envs.engine.process import (
    Process,
    as_rows,
    calls_python,
    dynamics_of,
    is_exact,
    is_numbered,
)
from sojourn.envs.support.arrays import Ints
from sojourn.envs.support.deadline import check_time
from sojourn.envs.support.errors import SojournError, TooLargeError
from sojourn.envs.support.threads import team, thread_count
from sojourn.envs.tables.rows import Rows

# Progress and Ctrl-C get a look between blocks, which double up to about this many entries.
_FIRST_BLOCK, _BLOCK_ENTRIES = 64, 250_000


def expand(
    model: Process,
    index: StateIndex,
    discount: float | None,
    *,
    limit: int | None = None,
    policy: Ints | None = None,
    room: tuple[int, int] | None = None,
    watch: Callable[[int, int, int], None] | None = None,
) -> Rows:
    """The rows of the states in `index`, which grows by the states that they lead to.

    Args:
        limit: Stop after this many states. Otherwise new states get rows too, until none is left.
        policy: The one action of each state that gets a row. Otherwise all legal actions do.
        room: The pairs and entries to expect. Memory is taken only as they are written.
        watch: Called now and then with the states, pairs and entries written so far.
    """
    if policy is None and not is_numbered(model):
        raise TooLargeError(
            f"{model.name} has too many actions to list those of a state. Use AutoAgent or "
            "DirectSearchAgent, with no basis of your own."
        )
    is_whole = limit is None and policy is None
    threads = thread_count() if is_whole and not calls_python(model) else 1
    main = _Writer(model, index, discount, policy, room or (0, 0))
    writers = [main, *(_Writer(model, index, discount, policy, (0, 0)) for _ in range(1, threads))]
    block = _FIRST_BLOCK
    with team(threads) as run_all:
        while main.done < (end := len(index) if limit is None else min(limit, len(index))):
            check_time()
            main.last = min(main.done + block, end)
            for place, writer in enumerate(writers[1:], start=1):
                first = min(main.done + place * block, end)
                # Only an index that is full, and so cannot change, is safe to share.
                writer.begin(
                    index, first, min(first + block, end), room is not None and index.is_full
                )
            run_all(lambda place: writers[place].write())
            for writer in writers[1:]:
                if writer.origin == main.done:  # or else an earlier block stopped short
                    main.append(writer)
            if main.status == expansion.FAULTY:
                state = tuple(index.states[main.done].tolist())
                if is_exact(model):
                    check_state(model, state)
                raise SojournError(
                    f"{model.name}: state {model.state_label(state)} has no legal action, or one "
                    "that is faulty or takes no time."
                )
            if watch is not None:
                watch(*main.sizes)
            if main.status == expansion.NO_ROOM_FOR_STATES:
                index.reserve(1024)
            states, _, entries = main.sizes
            block = min(2 * block, _BLOCK_ENTRIES * (states + 1) // (entries + 1) + 1)
    return main.finish()


class _Writer:
    """The rows of the states from `first` to `done`, on their way to `last`."""

    def __init__(
        self,
        model: Process,
        index: StateIndex,
        discount: float | None,
        policy: Ints | None,
        room: tuple[int, int],
    ) -> None:
        self.index, self._discount, self._model = index, discount, model
        self._is_private = self._is_unsorted = False
        self._dynamics = dynamics_of(model, for_planning=True)
        self._policy = as_rows(np.require([] if policy is None else policy, np.int64, ["C", "W"]))
        self.out = RowBuffers.with_room(len(index) if any(room) else 0, *room)
        self.origin = self.first = self.done = self.last = 0
        self.status = expansion.DONE

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The states, pairs and entries written."""
        pairs = int(self.out.pair_starts[self.done - self.first])
        return self.done - self.first, pairs, int(self.out.entry_starts[pairs])

    def begin(self, index: StateIndex, first: int, last: int, shares_index: bool) -> None:
        """Take on a block. Without the shared index, it numbers states on its own."""
        self.origin, self._is_private = first, not shares_index
        if shares_index:
            self.index, self.first, self.done, self.last = index, first, first, last
        else:
            self.index = StateIndex(self._model.low, self._model.high, index.states[first:last])
            self.first, self.done, self.last = 0, 0, last - first

    def write(self) -> None:
        self._reserve(states=self.last - self.first)
        while True:
            self.done, self.status = expand_states(
                self._dynamics,
                self.index.lookup,
                self.out,
                (self.first, self.done, self.last),
                self._policy,
                decay_of(self._discount),
            )
            if self.status == expansion.NO_ROOM_FOR_PAIRS:
                self._reserve(pairs=len(self.out.actions) + 1)
            elif self.status == expansion.NO_ROOM_FOR_ENTRIES:
                self._reserve(entries=len(self.out.columns) + 1)
            elif self.status == expansion.NO_ROOM_FOR_STATES and self._is_private:
                self.index.reserve(1024)
            else:
                return

    def append(self, other: "_Writer") -> None:
        before, added, out, source = self.sizes, other.sizes, self.out, other.out
        self._reserve(*np.add(before, added).tolist())
        states, pairs, entries = (slice(a, a + b) for a, b in zip(before, added, strict=True))
        out.pair_starts[1:][states] = source.pair_starts[1:][: added[0]] + pairs.start
        out.entry_starts[1:][pairs] = source.entry_starts[1:][: added[1]] + entries.start
        for name in ("actions", "rewards", "times"):
            getattr(out, name)[pairs] = getattr(source, name)[: added[1]]
        for name in ("columns", "weights"):
            getattr(out, name)[entries] = getattr(source, name)[: added[2]]
        if other.index is not self.index:
            out.columns[entries] = self.index.add(other.index.states)[out.columns[entries]]
            self._is_unsorted = True
        self.done += added[0]

    def finish(self) -> Rows:
        out, states = self.out, self.index.states
        out.resize(*self.sizes)
        parts = (out.weights, out.columns, out.entry_starts)
        matrix = sparse.csr_array(parts, shape=(len(out.actions), len(states)))
        if self._is_unsorted:
            matrix.sort_indices()
        return Rows(
            states, out.pair_starts, out.actions, out.rewards, out.times, matrix, self._discount
        )

    def _reserve(self, states: int = 0, pairs: int = 0, entries: int = 0) -> None:
        out = self.out
        held = (len(out.pair_starts) - 1, len(out.actions), len(out.columns))
        wanted = zip(held, (states, pairs, entries), strict=True)
        out.resize(*(has if has >= needs else needs + needs // 2 + 4096 for has, needs in wanted))
