"""The expectation of every basis function one decision ahead, without keeping the outcomes."""

import numpy as np

from sojourn.agents.bases.compiled import ValueFunction, outcomes_for, sum_functions, value_function
from sojourn.agents.bases.features import Features
from sojourn.agents.greedy.blocks import in_blocks
from sojourn.envs.engine.dynamics import (
    PROBABILITY,
    Dynamics,
    decay_of,
    expected_stay,
    load_action,
    survey,
)
from sojourn.envs.engine.indexing import StateIndex
from sojourn.envs.engine.jit import kernel
from sojourn.envs.engine.process import as_rows, dynamics_of
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.tables.expanding import expand

_LISTED_STATES = 64  # at a time, for a basis that NumPy computes


def look_ahead(
    features: Features, discount: float | None, states: Ints, actions: Ints
) -> tuple[Floats, Floats, Floats]:
    """q, t and K f for one legal action in each of some distinct states."""
    model, layout, count = features.model, features.layout, len(states)
    rewards, times, ahead = np.empty(count), np.empty(count), np.empty((count, features.size))
    if layout is None or not features.is_compiled:
        for first in range(0, count, _LISTED_STATES):
            block = slice(first, first + _LISTED_STATES)
            index = StateIndex(model.low, model.high, states[block])
            rows = expand(model, index, discount, limit=len(index), policy=actions[block])
            rewards[block], times[block] = rows.rewards, rows.times
            ahead[block] = rows.transitions @ features.matrix(rows.states)
        return rewards, times, ahead

    def prepare() -> tuple[Dynamics, ValueFunction, Floats, Floats]:
        w = value_function(layout, np.zeros(features.size))
        dynamics = dynamics_of(model, for_planning=True)
        return dynamics, w, np.empty(len(dynamics.numbers)), np.empty(len(layout.lone_terms))

    def work(own: tuple[Dynamics, ValueFunction, Floats, Floats], block: slice) -> None:
        given = states[block], as_rows(actions[block]), decay_of(discount)
        _look_ahead(*own, *given, rewards[block], times[block], ahead[block])

    in_blocks(model, count, prepare, work)
    return rewards, times, ahead


@kernel
def _look_ahead(
    dynamics: Dynamics,
    w: ValueFunction,
    weights: Floats,
    lone: Floats,
    states: Ints,
    actions: Ints,
    decay: float,
    rewards: Floats,
    times: Floats,
    ahead: Floats,
) -> None:
    for at in range(len(states)):
        action = load_action(dynamics, actions[at])
        count = outcomes_for(w, dynamics, states[at], action, survey(dynamics, states[at]))
        rewards[at] = times[at] = 0.0
        for row in range(count):
            probability, weights[row] = dynamics.numbers[row, PROBABILITY], 0.0
            if probability != 0.0:
                earned, lasted, kept = expected_stay(dynamics, row, decay)
                rewards[at] += probability * earned
                times[at] += probability * lasted
                weights[row] = probability * kept
        sum_functions(w, dynamics.next_states, weights[:count], lone, ahead[at])
