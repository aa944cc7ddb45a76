"""One step of a model, as the environments and the rollouts take it."""

from typing import NamedTuple

import numba
import numpy as np

from sojourn.envs.engine.draws import holding_time, uniform
from sojourn.envs.engine.dynamics import (
    BLANK_DYNAMICS,
    PROBABILITY,
    REWARD,
    REWARD_RATE,
    TIME,
    TIME_CV,
    Dynamics,
    allows,
    copy_state,
    count_actions,
    in_range,
    list_for_draw,
    list_outcomes,
    mark_choices,
    survey,
)
from sojourn.envs.engine.jit import caller, inline, kernel
from sojourn.envs.engine.packing import unpacker
from sojourn.envs.support.arrays import Floats, Ints, Mask, Streams
from sojourn.envs.support.errors import SojournError

NO_STEP = -1
_MOST_TRIED = 1 << 20  # joint actions, from each end
TOWARDS_SIGNATURE = numba.int64(numba.typeof(BLANK_DYNAMICS), numba.int64)
_call_towards, _unpack_dynamics = caller(TOWARDS_SIGNATURE), unpacker(BLANK_DYNAMICS)


class Stay(NamedTuple):
    action: int  # the legal action that was taken
    lump: float
    rate: float
    duration: float


@inline
def nearest_legal(dynamics: Dynamics, action: int) -> int:
    """Move each station's choice to the nearest one in the mask, the lower of two as near."""
    replaced, stride = 0, 1
    for station in range(len(dynamics.first_slots) - 2, -1, -1):
        first = dynamics.first_slots[station]
        size = dynamics.first_slots[station + 1] - first
        wanted = action
        if station > 0:
            wanted, action = action % size, action // size
        choice, distance = wanted, 0
        while choice < 0 or choice >= size or dynamics.mask[first + choice] == 0:
            if choice >= wanted:
                distance += 1
                choice = wanted - distance
            else:
                choice = wanted + distance
            if distance >= size:
                raise SojournError("A state has no legal action. check_model() will name it.")
        replaced += choice * stride
        stride *= size
    if not allows(dynamics, replaced):
        replaced = _call_towards(dynamics.mending_address, (dynamics, replaced))
    return replaced


@kernel
def first_legal(dynamics: Dynamics) -> int:
    """The lowest legal action of the surveyed state, or the highest if the lowest are illegal."""
    count = count_actions(dynamics)
    for end in range(2):
        for action in range(min(count, _MOST_TRIED)):
            if mark_choices(dynamics, count - 1 - action if end else action):
                return count - 1 - action if end else action
    raise SojournError("A state has no legal action. check_model() will name it.")


@kernel
def towards(dynamics: Dynamics, wanted: int) -> int:
    """From the first legal action, move each part in turn as near to `wanted` as is legal."""
    action, stride = first_legal(dynamics), count_actions(dynamics)
    for station in range(len(dynamics.first_slots) - 1):
        size = dynamics.first_slots[station + 1] - dynamics.first_slots[station]
        stride //= size
        change = wanted // stride % size - action // stride % size
        while change != 0 and not mark_choices(dynamics, action + change * stride):
            change += 1 if change < 0 else -1
        action += change * stride
    return action


@inline
def draw_outcome(dynamics: Dynamics, count: int, draw: float) -> int:
    """The listed outcome on which a uniform draw falls."""
    drawn = -1
    for row in range(count):
        probability = dynamics.numbers[row, PROBABILITY]
        if probability > 0.0:
            drawn = row
            draw -= probability
            if draw < 0.0:
                break
    if drawn < 0 or draw > 1e-6 or not in_range(dynamics, dynamics.next_states[drawn]):
        raise SojournError("The model gave a faulty outcome. check_model() will name it.")
    return drawn


@inline
def restart(start_states: Ints, thresholds: Floats, draw: float, state: Ints) -> None:
    """Move to the start on which a uniform draw falls, given their cumulative probabilities."""
    start = int(np.searchsorted(thresholds, draw))
    copy_state(start_states[min(start, len(start_states) - 1)], state)


@inline
def take_step(
    dynamics: Dynamics, state: Ints, action: int, events: int, streams: Streams, stream: int
) -> Stay:
    """Move a surveyed state, in place."""
    action = nearest_legal(dynamics, action)
    draw = uniform(streams, stream)
    row = draw_outcome(dynamics, list_for_draw(dynamics, state, action, events, draw), draw)
    copy_state(dynamics.next_states[row], state)
    numbers = dynamics.numbers
    duration = holding_time(numbers[row, TIME], numbers[row, TIME_CV], streams, stream)
    return Stay(action, numbers[row, REWARD], numbers[row, REWARD_RATE], duration)


@kernel
def step_one(
    packed: Floats, state: Ints, action: int, streams: Streams
) -> tuple[int, float, float, float]:
    """Take a step, and leave the mask of the new state in the packed `Dynamics`.

    With NO_STEP it only does the latter, which spares an environment the compiling of `fill_masks`.
    """
    dynamics, stay = _unpack_dynamics(packed), Stay(action, 0.0, 0.0, 0.0)
    if action != NO_STEP:
        stay = take_step(dynamics, state, action, survey(dynamics, state), streams, 0)
    survey(dynamics, state)
    return stay.action, stay.lump, stay.rate, stay.duration


@kernel
def fill_masks(dynamics: Dynamics, states: Ints, masks: Mask) -> None:
    for row in range(len(states)):
        survey(dynamics, states[row])
        for slot in range(len(dynamics.mask)):
            masks[row, slot] = dynamics.mask[slot]


@kernel
def make_legal(dynamics: Dynamics, states: Ints, actions: Ints) -> None:
    for row in range(len(states)):
        survey(dynamics, states[row])
        actions[row] = nearest_legal(dynamics, actions[row])


@kernel
def outcomes_of(dynamics: Dynamics, state: Ints, action: int) -> int:
    return list_outcomes(dynamics, state, action, survey(dynamics, state))
