"""The parts of a Bellman backup at one state: an action's outcomes, and an event's change of w."""

from typing import NamedTuple

import numpy as np

from sojourn.agents.bases.compiled import BLANK_FUNCTION, ValueFunction, change_under, value_at
from sojourn.envs.engine.dynamics import (
    BLANK_DYNAMICS,
    FIRST,
    FIRST_CHANGE,
    PROBABILITY,
    SECOND,
    SECOND_CHANGE,
    TOTAL,
    Dynamics,
    apply_event,
    copy_state,
    expected_stay,
    is_terminal,
    list_for_draw,
    list_outcomes,
)
from sojourn.envs.engine.jit import inline
from sojourn.envs.support.arrays import Floats, Ints

_KEPT_OUTCOMES = 256


class Backup(NamedTuple):
    """A model, w and a criterion, with scratch space. Each thread needs its own."""

    dynamics: Dynamics
    w: ValueFunction
    decay: float
    scores: Floats  # of each slot of the mask
    weights: Floats  # K of each listed outcome
    kept_states: Ints  # the outcomes of one action, by which to score those like it
    kept_numbers: Floats
    slopes: Floats  # of their expected w


def new_backup(dynamics: Dynamics, w: ValueFunction, decay: float) -> Backup:
    kept = dynamics.next_states[:_KEPT_OUTCOMES].copy(), dynamics.numbers[:_KEPT_OUTCOMES].copy()
    scores, weights = np.zeros(len(dynamics.mask)), np.zeros(len(dynamics.numbers))
    return Backup(dynamics, w, decay, scores, weights, *kept, 0 * w.factors)


#: It has the type of every `Backup`, for `unpacker`.
BLANK_BACKUP = new_backup(BLANK_DYNAMICS, BLANK_FUNCTION, 0.0)


@inline
def outcomes_for(backup: Backup, state: Ints, action: int, events: int) -> int:
    """List as many outcomes as w can tell apart."""
    if backup.w.layout.ignores_draws:
        return list_for_draw(backup.dynamics, state, action, events, 0.5)
    return list_outcomes(backup.dynamics, state, action, events)


@inline
def weigh_outcomes(backup: Backup, count: int) -> tuple[float, float]:
    """Fill `weights` for the listed outcomes, and return q and t."""
    reward = time = 0.0
    for row in range(np.uint64(count)):
        probability, backup.weights[row] = backup.dynamics.numbers[row, PROBABILITY], 0.0
        if probability != 0.0:
            earned, lasted, kept = expected_stay(backup.dynamics, row, backup.decay)
            reward, time = reward + probability * earned, time + probability * lasted
            backup.weights[row] = probability * kept
    return reward, time


@inline
def change_of_event(backup: Backup, state: Ints, event: int, here: float) -> float:
    """`here` is what `set_anchor` gave for `state`."""
    dynamics, w, move = backup.dynamics, backup.w, backup.dynamics.moves[event]
    if backup.decay != TOTAL and len(w.point) == len(state):
        return change_under(w, move[FIRST], move[FIRST_CHANGE], move[SECOND], move[SECOND_CHANGE])
    target = dynamics.next_states[0]
    copy_state(state, target)
    apply_event(dynamics, event, target)
    has_ended = backup.decay == TOTAL and is_terminal(dynamics, target)
    return (0.0 if has_ended else value_at(w, target)) - here
