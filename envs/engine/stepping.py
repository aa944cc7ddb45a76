"""One step of a model, as the environments and the rollouts take it."""

from typing import NamedTuple

import numba
import numpy as np

from sojourn.envs.engine.draws import holding_time, uniform
from sojourn.envs.engine.dynamics import (
    BLANK_DYNAMICS,
    IN_PARTS,
    PROBABILITY,
    REWARD,
    REWARD_RATE,
    TIME,
    TIME_CV,
    Dynamics,
    action_of_parts,
    allows,
    compute_mask,
    copy_state,
    count_choices,
    in_range,
    list_for_draw,
    list_outcomes,
    load_action,
    mark_choices,
    set_parts,
    store_action,
)
from sojourn.envs.engine.jit import caller, inline, kernel
from sojourn.envs.engine.packing import unpacker
from sojourn.envs.support.arrays import Floats, Ints, Mask, Streams
from sojourn.envs.support.errors import SojournError

NO_STEP = -1
_MOST_TRIED, _MOST_UNNUMBERED = 1 << 20, 1 << 10  # joint actions, from each end
MENDING_SIGNATURE = numba.none(numba.typeof(BLANK_DYNAMICS))
_call_mending, _unpack_dynamics = caller(MENDING_SIGNATURE), unpacker(BLANK_DYNAMICS)


class Stay(NamedTuple):
    action: int  # the legal action that was taken
    lump: float
    rate: float
    duration: float


@inline
def nearest_legal(dynamics: Dynamics, action: int) -> int:
    """Move each station's choice to the nearest one in the mask, the lower of two as near.

    The result is also left in `dynamics.parts`.
    """
    set_parts(dynamics, action)
    for station in range(len(dynamics.parts)):
        first, size = dynamics.first_slots[station], count_choices(dynamics, station)
        choice = wanted = dynamics.parts[station]
        distance = 0
        while choice < 0 or choice >= size or dynamics.mask[first + choice] == 0:
            if choice >= wanted:
                distance += 1
                choice = wanted - distance
            else:
                choice = wanted + distance
            if distance >= size:
                raise SojournError("A state has no legal action. check_model() will name it.")
        dynamics.parts[station] = choice
    if dynamics.mending_address != 0 and not allows(dynamics, IN_PARTS):
        _call_mending(dynamics.mending_address, (dynamics,))
    return action_of_parts(dynamics)


@inline
def prepare(dynamics: Dynamics, state: Ints, reads_mask: bool) -> int:
    """`compute_mask`, but without the mask if that is not read and `allows` can stand in for it."""
    if reads_mask or dynamics.allows_address == 0:
        return compute_mask(dynamics, state)
    copy_state(state, dynamics.current_state)
    return 0


@inline
def mend(dynamics: Dynamics, state: Ints, action: int) -> int:
    """`nearest_legal` after `prepare`. The mask is filled only if the action is illegal."""
    if dynamics.allows_address != 0:
        if allows(dynamics, action):
            return action_of_parts(dynamics) if action == IN_PARTS else action
        compute_mask(dynamics, state)
    return nearest_legal(dynamics, action)


@kernel
def first_legal(dynamics: Dynamics) -> int:
    """The lowest legal action of the current state, or the highest if the lowest are illegal."""
    for attempt in range(4 if dynamics.strides.sum() > len(dynamics.strides) else 2):
        if _counts_to_legal(dynamics, attempt % 2 == 1, attempt < 2):
            return action_of_parts(dynamics)
    dynamics.parts[:] = 0
    # A path from the lowest to the highest passes through every total that may be required.
    for station in range(len(dynamics.parts) - 1, -1, -1):
        for choice in range(1, count_choices(dynamics, station)):
            dynamics.parts[station] = choice
            if mark_choices(dynamics, IN_PARTS):
                return action_of_parts(dynamics)
    raise SojournError("A state has no legal action. check_model() will name it.")


@kernel
def _counts_to_legal(dynamics: Dynamics, downward: bool, by_strides: bool) -> bool:
    """Turn the parts as an odometer does, from one end, until they are legal."""
    parts = dynamics.parts
    for station in range(len(parts)):
        parts[station] = count_choices(dynamics, station) - 1 if downward else 0
    for _ in range(_MOST_TRIED if dynamics.action_count < IN_PARTS else _MOST_UNNUMBERED):
        if mark_choices(dynamics, IN_PARTS):
            return True
        for station in range(len(parts) - 1, -1, -1):
            size, stride = count_choices(dynamics, station), dynamics.strides[station]
            parts[station] += (-1 if downward else 1) * (stride if by_strides else 1)
            if 0 <= parts[station] < size:
                break
            if station == 0:
                return False
            parts[station] = size - 1 if downward else 0
    return False


@kernel
def towards(dynamics: Dynamics) -> None:
    """From the first legal action, move each part in turn as near to `parts` as is legal."""
    parts = dynamics.parts
    copy_state(parts, dynamics.wanted)
    first_legal(dynamics)
    for station in range(len(parts)):
        base, stride = parts[station], dynamics.strides[station]
        sign = 1 if dynamics.wanted[station] > base else -1
        allowed, tried = 0, abs(dynamics.wanted[station] - base)  # distances from the base
        refused = tried + 1
        while refused - allowed > 1:  # back by strides, and then by bisection within one
            parts[station] = base + sign * tried
            if mark_choices(dynamics, IN_PARTS):
                allowed = tried
            else:
                refused = tried
            tried = max(refused - stride, (allowed + refused) // 2)
        parts[station] = base + sign * allowed


@inline
def show_mask(dynamics: Dynamics, state: Ints) -> None:
    """Fill the mask as users see it."""
    compute_mask(dynamics, state)
    if dynamics.narrows_mask:
        _narrow_mask(dynamics)


@kernel
def _narrow_mask(dynamics: Dynamics) -> None:
    parts = dynamics.parts
    parts[:] = 0
    for station in range(len(parts) if allows(dynamics, IN_PARTS) else 0):
        for choice in range(1, count_choices(dynamics, station) * (dynamics.strides[station] == 1)):
            parts[station] = choice
            dynamics.mask[dynamics.first_slots[station] + choice] = allows(dynamics, IN_PARTS)
        parts[station] = 0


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
    """Move the current state, in place."""
    action = nearest_legal(dynamics, action)
    draw = uniform(streams, stream)
    row = draw_outcome(dynamics, list_for_draw(dynamics, state, action, events, draw), draw)
    copy_state(dynamics.next_states[row], state)
    return draw_stay(action, dynamics.numbers[row], streams, stream)


@inline
def draw_stay(action: int, outcome: Floats, streams: Streams, stream: int) -> Stay:
    duration = holding_time(outcome[TIME], outcome[TIME_CV], streams, stream)
    return Stay(action, outcome[REWARD], outcome[REWARD_RATE], duration)


@kernel
def step_one(
    packed: Floats, state: Ints, action: int, streams: Streams
) -> tuple[int, float, float, float]:
    """Take a step, and leave the mask of the new state in the packed `Dynamics`.

    With NO_STEP it only does the latter, which spares an environment the compiling of `fill_masks`.
    The parts of the action that was taken are left in `wanted`, since the mask needs `parts`.
    """
    dynamics, stay = _unpack_dynamics(packed), Stay(action, 0.0, 0.0, 0.0)
    if action != NO_STEP:
        stay = take_step(dynamics, state, action, compute_mask(dynamics, state), streams, 0)
        copy_state(dynamics.parts, dynamics.wanted)
    show_mask(dynamics, state)
    return stay.action, stay.lump, stay.rate, stay.duration


@kernel
def fill_masks(dynamics: Dynamics, states: Ints, masks: Mask) -> None:
    for row in range(len(states)):
        show_mask(dynamics, states[row])
        copy_state(dynamics.mask, masks[row])


@kernel
def make_legal(dynamics: Dynamics, states: Ints, actions: Ints) -> None:
    for row in range(len(states)):
        action, state = load_action(dynamics, actions[row]), states[row]
        prepare(dynamics, state, False)
        store_action(dynamics, mend(dynamics, state, action), actions[row])


@kernel
def outcomes_of(dynamics: Dynamics, state: Ints, action: int) -> int:
    return list_outcomes(dynamics, state, action, compute_mask(dynamics, state))
