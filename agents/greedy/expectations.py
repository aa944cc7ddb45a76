"""The expectation of every basis function one decision ahead, without keeping the outcomes."""

import numpy as np

from sojourn.agents.bases.compiled import sum_functions
from sojourn.agents.bases.features import Features
from sojourn.agents.greedy.backup import Backup, outcomes_for, weigh_outcomes
from sojourn.agents.greedy.blocks import in_blocks
from sojourn.agents.greedy.policy import FittedValue
from sojourn.envs.engine.dynamics import compute_mask, load_action
from sojourn.envs.engine.jit import kernel
from sojourn.envs.engine.process import as_rows
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.tables.exploring import rows_of

_LISTED_STATES = 64  # at a time, for a basis that NumPy computes


def look_ahead(
    features: Features, discount: float | None, states: Ints, actions: Ints
) -> tuple[Floats, Floats, Floats]:
    """q, t and K f for one legal action in each of some distinct states."""
    model, count = features.model, len(states)
    rewards, times, ahead = found = (
        np.empty(count),
        np.empty(count),
        np.zeros((count, features.size)),
    )
    if features.is_compiled:
        scratch = FittedValue(features, np.zeros(features.size), discount).backup
        in_blocks(model, _look_ahead, scratch, states, as_rows(actions), *found)
        return found
    for first in range(0, count, _LISTED_STATES):
        block = slice(first, first + _LISTED_STATES)
        rows = rows_of(model, states[block], discount, actions[block])
        rewards[block], times[block] = rows.rewards, rows.times
        ahead[block] = rows.transitions @ features.matrix(rows.states)
    return found


@kernel
def _look_ahead(
    backup: Backup, states: Ints, actions: Ints, rewards: Floats, times: Floats, ahead: Floats
) -> None:
    dynamics = backup.dynamics
    for row in range(len(states)):
        action = load_action(dynamics, actions[row])
        count = outcomes_for(backup, states[row], action, compute_mask(dynamics, states[row]))
        rewards[row], times[row] = weigh_outcomes(backup, count)
        sum_functions(backup.w, dynamics.next_states, backup.weights[:count], ahead[row])
