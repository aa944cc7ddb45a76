"""A table in the input forms of libraries that have no place for time."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from sojourn.envs.support.arrays import Floats, Sparse
from sojourn.envs.support.errors import SojournWarning
from sojourn.envs.tables.size import TableSize

if TYPE_CHECKING:
    from sojourn.envs.tables.table import TransitionTable


def quantecon_form(table: TransitionTable) -> dict[str, Any]:
    warn_if_times_differ(table, "QuantEcon's form")
    return {
        "R": table.rewards.copy(),
        "Q": sparse.csr_matrix(table.transitions, copy=True),
        "s_indices": table.pair_states.copy(),
        "a_indices": table.pair_actions.copy(),
    }


def mdptoolbox_form(table: TransitionTable) -> tuple[list[Sparse], Floats]:
    pairs = table.n_states * table.n_actions
    entries = table.transitions.nnz * pairs / len(table.rewards)
    TableSize(table.n_states, pairs, entries, 0).require_fit(table)
    warn_if_times_differ(table, "pymdptoolbox's form")
    transitions, rewards = [], np.empty((table.n_states, table.n_actions))
    for action in range(table.n_actions):
        taken = table._legal_actions(table.state_vectors, np.full(table.n_states, action))
        chosen = table.rows().pairs_of(taken)
        transitions.append(sparse.csr_matrix(table.transitions[chosen]))
        rewards[:, action] = table.rewards[chosen]
    return transitions, rewards


def warn_if_times_differ(table: TransitionTable, form: str) -> None:
    if np.ptp(table.times) > 1e-9 * table.times.max():
        warnings.warn(
            f"{form} has no place for time, and the stays of {table.name} differ in length, so "
            "solving it maximizes reward per decision rather than per unit of time. For the "
            "equivalent problem with one clock, wrap the environment in sojourn.envs.OneClock.",
            SojournWarning,
            stacklevel=4,
        )
