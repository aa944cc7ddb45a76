"""A table in the input forms of libraries that have no place for time."""

from typing import Any

import numpy as np
from scipy import sparse

from sojourn.envs.engine.process import legal_actions
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Floats, Sparse
from sojourn.envs.support.errors import warn
from sojourn.envs.tables.rows import Rows
from sojourn.envs.tables.size import TableSize


def quantecon_form(model: Model, rows: Rows) -> dict[str, Any]:
    warn_if_times_differ(model, rows, "QuantEcon's form")
    return {
        "R": rows.rewards.copy(),
        "Q": sparse.csr_matrix(rows.transitions, copy=True),
        "s_indices": rows.pair_states.copy(),
        "a_indices": rows.actions.copy(),
    }


def mdptoolbox_form(model: Model, rows: Rows) -> tuple[list[Sparse], Floats]:
    pairs = rows.count * model.n_actions
    entries = rows.transitions.nnz * pairs / len(rows.rewards)
    TableSize(rows.count, pairs, entries, 0).require_fit(model)
    warn_if_times_differ(model, rows, "pymdptoolbox's form")
    transitions, rewards = [], np.empty((rows.count, model.n_actions))
    for action in range(model.n_actions):
        taken = legal_actions(model, rows.states, np.full(rows.count, action))
        chosen = rows.pairs_of(taken)
        transitions.append(sparse.csr_matrix(rows.transitions[chosen]))
        rewards[:, action] = rows.rewards[chosen]
    return transitions, rewards


def warn_if_times_differ(model: Model, rows: Rows, form: str) -> None:
    if np.ptp(rows.times) > 1e-9 * rows.times.max():
        warn(
            f"{form} has no place for time, and the stays of {model.name} differ in length, so "
            "solving it maximizes reward per decision rather than per unit of time. For the "
            "equivalent problem with one clock, wrap the environment in sojourn.envs.OneClock."
        )
