"""The policy of a `Coupled` model that fills the budget in order of gain."""

from typing import NamedTuple

import numpy as np

from sojourn.envs.engine.dynamics import BLANK_DYNAMICS, Dynamics, action_of_parts
from sojourn.envs.engine.jit import address_of, inline, kernel
from sojourn.envs.engine.packing import pack, unpacker
from sojourn.envs.engine.policy import POLICY_SIGNATURE, Compiled
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.coupled import coupled_in
from sojourn.envs.models.model import Model
from sojourn.envs.models.part_tables import BLANK_WORK, Work, affords, locate, switch, write_choices
from sojourn.envs.models.policy import KernelPolicy
from sojourn.envs.support.arrays import Floats, Ints


class Priority(KernelPolicy):
    """From all parts idle, make the change that adds most score for what it uses, while one fits.

    This is the greedy heuristic for a multiple-choice knapsack. With two actions a part and a
    budget that counts them, it is an index policy.

    Args:
        model: A `Coupled`, bare or under a finite horizon.
        scores: Of each pair of the parts' tables. Under a horizon, a row for each period.
        weights: What a unit of each resource counts for.
    """

    _is_remembered = _reads_mask = False

    def __init__(self, model: Model, scores: Floats, weights: Floats | float = 1.0) -> None:
        super().__init__(Codec(model))
        coupled, _ = coupled_in(model)
        assert coupled is not None
        self._tables, self._scores = coupled.tables, np.ascontiguousarray(np.atleast_2d(scores))
        self._sizes = (coupled.tables.use * weights).sum(axis=1)

    def _compile(self, dynamics: Dynamics) -> Compiled:
        work = Work.on(self._tables)
        offers, ratios = work.pairs.copy(), np.zeros(len(work.pairs))
        knapsack = _Knapsack(dynamics, work, self._scores, self._sizes, offers, ratios)
        return Compiled(address_of(_follow, POLICY_SIGNATURE), pack(knapsack))


class _Knapsack(NamedTuple):
    dynamics: Dynamics
    work: Work
    scores: Floats
    sizes: Floats
    offers: Ints  # each part's best change
    ratios: Floats  # and its gain per unit of size; 0 if it has none


_INTS, _FLOATS = np.zeros(1, np.int64), np.zeros(1)
_unpack = unpacker(_Knapsack(BLANK_DYNAMICS, BLANK_WORK, _FLOATS[None], _FLOATS, _INTS, _FLOATS))


@kernel
def _follow(packed: Floats, state: Ints, events: int) -> int:
    at = _unpack(packed)
    work, periods = at.work, len(at.scores)
    locate(work, state)
    scores = at.scores[periods - max(state[len(state) - 1], 1) if periods > 1 else 0]
    first, last = 0, len(work.pairs)  # the parts whose offers are out of date
    while True:
        for part in range(first, last):
            _offer(at, scores, part)
        best = int(np.argmax(at.ratios))
        if at.ratios[best] == 0.0:
            break
        first, last = 0, len(work.pairs)
        if affords(work, best, at.offers[best]):
            switch(work, best, at.offers[best])
            first, last = best, best + 1
    write_choices(work, at.dynamics.parts)
    return action_of_parts(at.dynamics)


@inline
def _offer(at: _Knapsack, scores: Floats, part: int) -> None:
    work, number, now = at.work, at.work.states[part], at.work.pairs[part]
    at.ratios[part] = 0.0
    for pair in range(work.tables.pair_starts[number], work.tables.pair_starts[number + 1]):
        gain, size = scores[pair] - scores[now], at.sizes[pair] - at.sizes[now]
        ratio = gain / size if size > 0.0 else np.inf
        if gain > 0.0 and ratio > at.ratios[part] and affords(work, part, pair):
            at.offers[part], at.ratios[part] = pair, ratio
