"""Total reward, with the ways of never ending taken out.

A cycle that pays makes a state worth infinity, and one that costs and cannot be avoided minus
infinity. The states of a zero-reward end component are worth the same, so they become one state, in
which staying for ever is one more way to end (de Alfaro 1997). What is left has a proper optimum.

If a cycle's rewards only cancel, the total swings for ever, and its value is the mean of the swing.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sojourn.agents.chains.chain import Chain
from sojourn.agents.chains.residuals import PolicyValue, residuals
from sojourn.agents.exact import graph
from sojourn.agents.exact.graph import NO_PAIR, EndComponents, by_label
from sojourn.agents.exact.policy_iteration import Solution, policy_iteration
from sojourn.envs.support.arrays import Flags, Floats, Ints
from sojourn.envs.tables.rows import Rows

_CANCELLED = 1e-12  # a cycle that pays less than this share of its rewards' size pays nothing


class _Cycles(NamedTuple):
    free: EndComponents  # those of zero reward
    pairs: Ints  # the best way to stay, from each of their states
    offsets: Floats  # a state's value less that of its component
    worth: Floats  # of staying for ever, by label
    any_pay: bool


class Reduction:
    """`rows` holds the states of finite value. It is None if there are none."""

    def __init__(self, original: Rows) -> None:
        self._original, self._cycles = original, _cycles_of(original)
        free, _, offsets, worth, any_pay = self._cycles
        self._endless = np.full(original.count, -np.inf)
        self._endless_pairs = np.full(original.count, NO_PAIR)
        if any_pay:
            self._mark_paying()
        if free.inside.any():
            shifted = original.paying(residuals(original, PolicyValue.plain(offsets)).values)
            merged, origins = graph.collapsed(shifted, free, worth)
            labels = free.labels
        else:
            merged, origins = original, np.arange(len(original.rewards))
            labels = np.arange(original.count)
        is_paying = by_label(labels, self._endless) > 0
        kept = graph.sure_to_end(merged, ~is_paying[merged.pair_states])
        self.rows: Rows | None
        self.rows, nodes = graph.restricted(merged, kept) if kept.any() else (None, origins[:0])
        numbers = np.full(merged.count, -1)
        numbers[nodes] = np.arange(len(nodes))
        self._origins, self._nodes = origins[kept], numbers[labels]
        self._finite = self._nodes >= 0

    def reduced(self, values: Floats) -> Floats:
        """Values of the original states, as values for `rows`."""
        assert self.rows is not None
        shifted = (values - self._cycles.offsets)[self._finite]
        return np.nan_to_num(by_label(self._nodes[self._finite], shifted), posinf=0, neginf=0)

    def values(self, reduced: Floats) -> Floats:
        values, finite = self._endless.copy(), self._finite
        values[finite] = reduced[self._nodes[finite]] + self._cycles.offsets[finite]
        return values

    def pairs(self, reduced: Ints) -> Ints:
        """The policy that makes for each component's chosen way out, or else stays."""
        rows, cycles = self._original, self._cycles
        origins, chosen = self._origins[reduced], np.zeros(len(rows.rewards), bool)
        chosen[origins[origins != NO_PAIR]] = True
        pairs = graph.toward(rows, cycles.free.inside, chosen)
        pairs = np.where(pairs == NO_PAIR, cycles.pairs, pairs)
        if not self._finite.all():
            hopeful = graph.toward_the_end(rows)
            hopeful = np.where(hopeful == NO_PAIR, rows.best(rows.rewards), hopeful)
            endless = np.where(self._endless > 0, self._endless_pairs, hopeful)
            pairs = np.where(self._finite, pairs, endless)
        return pairs

    def _mark_paying(self) -> None:
        """A state is worth infinity if its best reward per decision stays above 0."""
        rows = self._original
        blocks = [[rows.transitions, sparse.csr_array(rows.times[:, None])], [None, [[1.0]]]]
        with_end = Rows(
            np.arange(rows.count + 1)[:, None],
            np.r_[rows.pair_starts, len(rows.rewards) + 1],
            np.r_[rows.actions, 0],
            np.r_[rows.rewards, 0.0],
            rows.times,
            sparse.block_array(blocks, format="csr"),
            None,
        )
        solution, signs = _per_decision(with_end)
        self._endless[signs[:-1] > 0], self._endless_pairs = np.inf, solution.pairs[:-1]


def policy_if_reduced(rows: Rows) -> Ints | None:
    """A proper policy, if there is one and every improper one loses without bound."""
    going_on = rows.times == 0
    any_pay = (going_on & (rows.rewards > 0)).any()
    inside = graph.end_components(rows, going_on & (any_pay | (rows.rewards == 0))).inside
    if (rows.rewards[inside] >= 0).any():
        return None
    pairs = graph.toward_the_end(rows)
    return None if (pairs == NO_PAIR).any() else pairs


def _per_decision(rows: Rows) -> tuple[Solution, Floats]:
    """The best long-run reward per decision, and its sign in each state."""
    rows = replace(rows, times=np.ones(len(rows.rewards)), discount=None)
    solution = policy_iteration(rows, _CANCELLED)
    own = rows.take_pairs(solution.pairs)
    sizes, gains = Chain(own.paying(np.abs(own.rewards))).value(0.0).a0, solution.value.a0
    return solution, np.sign(gains) * (np.abs(gains) > _CANCELLED * sizes)


def _cycles_of(rows: Rows) -> _Cycles:
    going_on, offsets = rows.times == 0, np.zeros(rows.count)
    unpaid, any_pay = going_on & (rows.rewards == 0), False
    if (going_on & (rows.rewards > 0)).any():
        gainful = _paying(rows, graph.end_components(rows, going_on), rows.rewards > 0)
        if gainful.any():
            within, states = graph.restricted(rows, gainful)
            solution, signs = _per_decision(within)
            any_pay, offsets[states] = bool((signs > 0).any()), solution.value.relative
            lost = residuals(within, PolicyValue.plain(solution.value.relative))
            is_tight = lost.values >= -8 * lost.noise - _CANCELLED * np.abs(within.rewards)
            unpaid[gainful] |= is_tight & (signs == 0)[within.pair_states]
    free = graph.end_components(rows, unpaid)
    pairs, worth = rows.best(free.inside.astype(float)), np.zeros(rows.count)
    swinging = _paying(rows, free, rows.rewards != 0)
    offsets *= rows.most(swinging.astype(float))
    if swinging.any():
        # Staying has earned the offset of the first state less that of the present one.
        within, states = graph.restricted(rows.paying(-offsets[rows.pair_states]), swinging)
        solution, _ = _per_decision(within)
        pairs[states] = np.flatnonzero(swinging)[solution.pairs]
        worth[free.labels[states]] = solution.value.a0
    return _Cycles(free, pairs, offsets, worth, any_pay)


def _paying(rows: Rows, parts: EndComponents, marked: Flags) -> Flags:
    """The pairs inside those components that have a marked pair inside."""
    labels = parts.labels[rows.pair_states]
    return parts.inside & np.isin(labels, labels[parts.inside & marked])
