"""State-action pairs under one criterion.

Write K for P or H, and t for T or 1 - H(sum). Both criteria then have the one optimality equation

    V(i) = max over k of  q(i, k) - a0 t(i, k) + sum_j K(j | i, k) V(j)

where a0 is the gain in (3.1), or a constant taken out of V in (2.1). For total reward t is
the chance that the episode ends, which is 0 on most pairs, and K has no weight on the terminal
state. A state that stays put and pays nothing under every action has t = 1 and K = 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from sojourn.envs.engine.jit import kernel
from sojourn.envs.support.arrays import Floats, Ints, Sparse

_RENUMBERED = 1 << 16  # entries at a time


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

    @property
    def is_total(self) -> bool:
        return self.discount == 1

    @cached_property
    def spans(self) -> Floats:
        """What a residual is divided by: t, or for total reward one decision."""
        return np.ones(len(self.times)) if self.is_total else self.times

    @cached_property
    def least_time(self) -> float:
        return float(self.spans.min())

    @cached_property
    def reward_scale(self) -> float:
        """A typical |q / t| of a state's best-paid pair, or 1. No penalty or jackpot moves it."""
        rates = self.rewards / self.spans
        sizes = np.abs(self.most(rates))
        sizes = sizes[sizes > 0]
        return float(np.quantile(sizes, 0.5, method="lower")) if len(sizes) else self.least_reward

    @cached_property
    def least_reward(self) -> float:
        """The least |q / t| other than 0, or 1 if there is none."""
        rates = np.abs(self.rewards / self.spans)
        return float(rates[rates > 0].min()) if rates.any() else 1.0

    def most(self, numbers: Floats) -> Floats:
        """For each state, the greatest of its pairs' numbers."""
        return np.maximum.reduceat(numbers, self.pair_starts[:-1])

    def best(self, numbers: Floats) -> Ints:
        """For each state, the first pair that has the greatest number."""
        pairs = np.empty(self.count, np.int64)
        _mark_best(self.pair_starts, np.require(numbers, np.float64, ["C", "W"]), pairs)
        return pairs

    def paying(self, rewards: Floats) -> "Rows":
        return replace(self, rewards=rewards)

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
        if len(chosen) < len(self.states):
            only_led_to[taken.indices] = True
            only_led_to[chosen] = False
        kept = np.r_[chosen, np.flatnonzero(only_led_to)]
        numbers = np.empty(len(self.states), np.int32)
        numbers[kept] = np.arange(len(kept))
        for first in range(0, taken.nnz, _RENUMBERED):  # in place, as a table may be vast
            columns = taken.indices[first : first + _RENUMBERED]
            columns[:] = numbers.take(columns)
        parts = (taken.data, taken.indices, taken.indptr)
        return Rows(
            self.states[kept],
            pair_starts,
            self.actions[pairs],
            self.rewards[pairs],
            self.times[pairs],
            sparse.csr_array(parts, shape=(len(pairs), len(kept))),
            self.discount,
        )


@kernel
def _mark_best(pair_starts: Ints, numbers: Floats, pairs: Ints) -> None:
    for state in range(len(pairs)):
        best = pair_starts[state]
        for pair in range(best + 1, pair_starts[state + 1]):
            best = pair if numbers[pair] > numbers[best] else best
        pairs[state] = best
