"""State-action pairs under one criterion.

Write K for P or H, and t for T or 1 - H(sum). Both criteria then have the one optimality equation

    V(i) = max over k of  q(i, k) - a0 t(i, k) + sum_j K(j | i, k) V(j)

where a0 is the gain in (3.1), or a constant taken out of V in (2.1).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sojourn.envs.engine import expansion
from sojourn.envs.engine.dynamics import decay_of
from sojourn.envs.engine.expansion import RowBuffers, expand_states
from sojourn.envs.engine.indexing import StateIndex
from sojourn.envs.models.faults import check_state
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Floats, Ints, Sparse
from sojourn.envs.support.errors import SojournError

_FIRST_BLOCK, _LARGEST_BLOCK = 64, 16_384  # states between two looks at progress and Ctrl-C


@dataclass(frozen=True, eq=False)
class Rows:
    """The pairs of the first `count` of `states`. Any later states are only ever led to."""

    states: Ints  # (N, R)
    pair_starts: Ints  # (count + 1,): the pairs of state i are pair_starts[i]:pair_starts[i + 1]
    actions: Ints  # k
    rewards: Floats  # q
    times: Floats  # t
    transitions: Sparse  # K, (pairs, N)
    discount: float | None

    @property
    def count(self) -> int:
        return len(self.pair_starts) - 1

    @cached_property
    def pair_states(self) -> Ints:
        return np.repeat(np.arange(self.count), np.diff(self.pair_starts))

    @cached_property
    def least_time(self) -> float:
        return float(self.times.min())

    @cached_property
    def reward_scale(self) -> float:
        """The largest |q / t|, or 1 if all rewards are 0."""
        return float(np.abs(self.rewards / self.times).max()) or 1.0

    def pairs_of(self, actions: Ints) -> Ints:
        """The pair of each state that has the given legal action."""
        return np.flatnonzero(self.actions == actions[self.pair_states])

    def take_pairs(self, pairs: Ints) -> "Rows":
        """Only these pairs, which are in order and include one of every state."""
        one_each = len(pairs) == self.count
        return Rows(
            self.states,
            np.arange(len(pairs) + 1) if one_each else np.searchsorted(pairs, self.pair_starts),
            self.actions[pairs],
            self.rewards[pairs],
            self.times[pairs],
            self.transitions[pairs],
            self.discount,
        )

    def take_states(self, chosen: Ints) -> "Rows":
        """The rows of the chosen states, in that order, with just the states that they lead to."""
        sizes = np.diff(self.pair_starts)[chosen]
        pair_starts = np.r_[0, np.cumsum(sizes)]
        pairs = np.repeat(self.pair_starts[chosen] - pair_starts[:-1], sizes)
        pairs += np.arange(len(pairs))
        taken = self.transitions[pairs]
        only_led_to = np.zeros(len(self.states), bool)
        only_led_to[taken.indices] = True
        only_led_to[chosen] = False
        kept = np.r_[chosen, np.flatnonzero(only_led_to)]
        numbers = np.empty(len(self.states), np.int32)
        numbers[kept] = np.arange(len(kept))
        parts = (taken.data, numbers[taken.indices], taken.indptr)
        return Rows(
            self.states[kept],
            pair_starts,
            self.actions[pairs],
            self.rewards[pairs],
            self.times[pairs],
            sparse.csr_array(parts, shape=(len(pairs), len(kept))),
            self.discount,
        )


def expand(
    model: Model,
    index: StateIndex,
    discount: float | None,
    *,
    limit: int | None = None,
    policy: Ints | None = None,
    watch: Callable[[int, int, int], None] | None = None,
) -> Rows:
    """The rows of the states in `index`, which grows by the states that they lead to.

    Args:
        limit: Stop after this many states. Otherwise new states get rows too, until none is left.
        policy: The one action of each state that gets a row. Otherwise all legal actions do.
        watch: Called now and then with the states, pairs and entries written so far.
    """
    dynamics = model._dynamics(for_planning=True)
    chosen = np.empty(0, np.int64) if policy is None else np.require(policy, np.int64, ["C", "W"])
    out = RowBuffers.empty()
    done, block, decay = 0, _FIRST_BLOCK, decay_of(discount)
    while done < (end := len(index) if limit is None else min(limit, len(index))):
        if len(out.pair_starts) <= end:
            _resize(out, states=2 * end)
        last = min(end, done + block)
        done, status = expand_states(
            dynamics, index.lookup, out, done, last, model.n_actions, chosen, decay
        )
        if status == expansion.FAULTY:
            state = tuple(index.states[done].tolist())
            check_state(model, state)
            raise SojournError(f"{model.name}: state {state} is faulty, or its action is illegal.")
        if watch is not None:
            pairs = int(out.pair_starts[done])
            watch(done, pairs, int(out.entry_starts[pairs]))
        if status == expansion.NO_ROOM_FOR_STATES:
            index.reserve(1024)
        elif status == expansion.NO_ROOM_FOR_PAIRS:
            _resize(out, pairs=_grown(len(out.actions)))
        elif status == expansion.NO_ROOM_FOR_ENTRIES:
            _resize(out, entries=_grown(len(out.columns)))
        else:
            block = min(2 * block, _LARGEST_BLOCK)
    pairs = int(out.pair_starts[done])
    _resize(out, states=done, pairs=pairs, entries=int(out.entry_starts[pairs]))
    parts = (out.weights, out.columns, out.entry_starts)
    transitions = sparse.csr_array(parts, shape=(pairs, len(index)))
    return Rows(
        index.states, out.pair_starts, out.actions, out.rewards, out.times, transitions, discount
    )


def _grown(size: int) -> int:
    return size + size // 2 + 4096


def _resize(
    out: RowBuffers, states: int | None = None, pairs: int | None = None, entries: int | None = None
) -> None:
    """Resize in place, so that a large table is never in memory twice."""
    if states is not None:
        out.pair_starts.resize(states + 1, refcheck=False)
    if pairs is not None:
        for array in (out.actions, out.rewards, out.times):
            array.resize(pairs, refcheck=False)
        out.entry_starts.resize(pairs + 1, refcheck=False)
    if entries is not None:
        out.columns.resize(entries, refcheck=False)
        out.weights.resize(entries, refcheck=False)
