"""Fitting where some coordinates are exogenous and i.i.d., such as the present request.

w can leave them out, and then fits the value just before the draw. Each equation is the mean over
all draws, which removes their noise.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from sojourn.agents.bases.features import Features
from sojourn.agents.greedy.expectations import look_ahead
from sojourn.agents.planners.sampled import UnlistedFitting, scale_rows
from sojourn.envs.engine.policy import decide
from sojourn.envs.engine.process import legal_actions, random_actions
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.tables.exploring import rows_of


class AveragedFitting(UnlistedFitting):
    """A row stands for a group of states that differ only in the `exogenous` coordinates.

    Each group follows one of the states `before`. A choice numbers an action for each member.
    """

    def __init__(
        self,
        features: Features,
        discount: float | None,
        before: Ints,
        weights: Floats,
        exogenous: tuple[int, ...],
        generator: np.random.Generator,
    ) -> None:
        model = features.model
        actions = legal_actions(model, before, random_actions(model, generator, len(before)))
        rows = rows_of(model, before, discount, actions)
        goes_on = np.flatnonzero(rows.transitions.sum(axis=1) > 0)
        moves = rows.transitions[goes_on].tocoo()
        # The least exponential clock picks one outcome by its chance.
        order = np.lexsort((generator.exponential(size=moves.nnz) / moves.data, moves.row))
        firsts = np.searchsorted(moves.row[order], range(len(goes_on)))
        picked = rows.states[moves.col[order[firsts]]]
        lasting = np.setdiff1d(range(len(model.high)), exogenous)
        is_member = np.ones(moves.nnz, bool)
        for coordinate in lasting:
            is_member &= rows.states[moves.col, coordinate] == picked[moves.row, coordinate]
        groups, chances = moves.row[is_member], moves.data[is_member]
        self._members = rows.states[moves.col[is_member]]
        shares = chances / np.bincount(groups, chances)[groups]
        self._mean = sparse.csr_array((shares, (groups, np.arange(len(groups)))))
        self._numbers: dict[bytes, int] = {}
        self._actions: list[Ints] = []
        super().__init__(scale_rows(model, discount, picked), features, weights[goes_on])

    def choices_of(self, policy: StatePolicy) -> Ints:
        return self._numbered(decide(policy, self._members))

    def _maximize(self, theta: Floats) -> tuple[Ints, Floats]:
        actions, delta = self.fitted(theta).maximize(self._members)
        return self._numbered(actions), self._mean @ delta

    def _numbered(self, actions: Ints) -> Ints:
        numbers = []
        for own in np.split(actions, self._mean.indptr[1:-1]):
            numbers.append(self._numbers.setdefault(own.tobytes(), len(self._actions)))
            if numbers[-1] == len(self._actions):
                self._actions.append(own)
        return np.array(numbers)

    def blocks(self, states: Ints | None = None, fan_out: int = 1) -> Iterator[Ints]:
        return super().blocks(states, fan_out * len(self._members) // self.count)

    def _look_ahead(self, block: Ints, choices: Ints) -> tuple[Floats, Floats, Floats]:
        part = self._mean[block]
        mean = sparse.csr_array((part.data, np.arange(part.nnz), part.indptr))
        actions = np.concatenate([self._actions[choice] for choice in choices])
        found = look_ahead(self.features, self.discount, self._members[part.indices], actions)
        return mean @ found[0], mean @ found[1], mean @ found[2]
