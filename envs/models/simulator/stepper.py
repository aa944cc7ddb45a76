"""The kernels by which the engine reads a simulator. They call its step by address."""

import math
from typing import NamedTuple

import numpy as np
from numba import objmode, types

from sojourn.envs.engine.dynamics import (
    PROBABILITY,
    REWARD,
    REWARD_RATE,
    TIME,
    TIME_CV,
    copy_state,
    differ,
    read_parts,
    stay_put,
)
from sojourn.envs.engine.jit import FLOATS, bridge, caller, inline, kernel
from sojourn.envs.engine.packing import owner_of, unpacker
from sojourn.envs.models.simulator import tape
from sojourn.envs.models.simulator.tape import FAULT, MODE, SEED, Rng, mix, new_tape
from sojourn.envs.support.arrays import Floats, Ints, Mask

#: It takes a packed `Stepper`, and answers 1 if the episode has ended.
STEP_SIGNATURE = types.int64(FLOATS)
#: It fills `allowed` for so many values of the action's last part, from the present one on.
LEGAL_SIGNATURE = types.int64(FLOATS, types.int64)
FAILED = -1
_attempt = caller(STEP_SIGNATURE, on_error=FAILED)
_attempt_legal = caller(LEGAL_SIGNATURE, on_error=FAILED)
_MOST_LOST = 1e-9  # of the probability, to paths that are too rare to list
_MOST_OF_ONE_DRAW = 250
_RARE = 5e-4  # running the step on so few draws costs less than listing them
#: What went wrong, beside the faults of `tape`.
STEP_RAISED, LEGAL_RAISED, OUT_OF_RANGE, UNSOUND = range(4, 8)


class Stepper(NamedTuple):
    """A simulator's code and numbers, with scratch space. Each thread needs its own."""

    step_address: int
    legal_address: int  # 0 if every action is legal
    scenarios: int  # 0 lists every outcome
    offers_all: bool  # whether the mask offers every choice, as there are too many to ask about
    merges: bool  # whether outcomes that differ only in their rewards become one
    low: Ints
    high: Ints
    ceiling: Ints  # where the state is held back, in a model that is unlimited
    terminal_state: Ints
    action_low: Ints
    choices: Ints
    state: Ints
    action: Ints
    allowed: Ints
    arguments: Floats  # see `Runner.arguments`
    answer: Floats
    rng: Rng


_ARRAYS = [np.zeros(1, np.int64)] * 9 + [np.zeros(1)] * 2
unpack_stepper = unpacker(Stepper._make([0, 0, 0, True, True, *_ARRAYS, new_tape()]))


@bridge
def _fail(packed: Floats, state: Ints, fault: int) -> None:
    with objmode():
        owner_of(packed).raise_fault(state, fault)


@inline
def set_action(at: Stepper, action: int) -> None:
    read_parts(action, at.choices, at.action)
    for part in range(len(at.action)):
        at.action[part] += at.action_low[part]


@inline
def has_ended(at: Stepper, state: Ints) -> bool:
    return len(at.terminal_state) > 0 and not differ(state, at.terminal_state)


@inline
def _ask_legal(packed: Floats, at: Stepper, state: Ints, action: int, count: int) -> None:
    copy_state(state, at.state)
    set_action(at, action)
    if _attempt_legal(at.legal_address, (packed, count)) == FAILED:
        _fail(packed, state, LEGAL_RAISED)


@kernel
def allows(packed: Floats, state: Ints, action: int) -> int:
    at = unpack_stepper(packed)
    if at.legal_address == 0 or has_ended(at, state):
        return 1
    _ask_legal(packed, at, state, action, 1)
    return int(at.allowed[0])


@kernel
def write_actions(packed: Floats, state: Ints, mask: Mask) -> None:
    """A choice is offered if some legal action has it, or if there are too many to ask about."""
    at = unpack_stepper(packed)
    if at.offers_all or has_ended(at, state):
        mask[:] = 1
        return
    last = len(at.allowed)
    for action in range(0, at.choices.prod(), last):
        _ask_legal(packed, at, state, action, last)
        offered = first = 0
        for choice in range(last):
            mask[len(mask) - last + choice] |= at.allowed[choice]
            offered |= at.allowed[choice]
        for part in range(len(at.choices) - 1):
            mask[first + at.action[part] - at.action_low[part]] |= offered
            first += at.choices[part]


@inline
def _attempt_step(packed: Floats, at: Stepper, state: Ints, action: int) -> int:
    copy_state(state, at.state)
    set_action(at, action)
    tape.rewind(at.rng)
    return int(_attempt(at.step_address, (packed,)))


@inline
def _run(packed: Floats, at: Stepper, state: Ints, action: int) -> bool:
    """Run the step once. Return False if it gave up on a path, and raise an error if it failed."""
    ended = _attempt_step(packed, at, state, action)
    if ended == FAILED:
        if at.rng.words[FAULT] != tape.NEGLIGIBLE:
            set_action(at, action)
            _fail(packed, state, at.rng.words[FAULT] or STEP_RAISED)
        return False
    if ended:  # so the last step may leave the range
        copy_state(at.terminal_state, at.state)
    elif not _is_inside(at):
        _fail(packed, state, OUT_OF_RANGE)
    if not _is_sound(at.answer):
        _fail(packed, state, UNSOUND)
    return True


@inline
def _is_inside(at: Stepper) -> bool:
    """Once it has been held back at its ceiling."""
    # Leaving early keeps the loop scalar. A vector load would wait for the step's scalar stores.
    for axis in range(len(at.state)):
        if not at.low[axis] <= at.state[axis] <= at.high[axis]:
            if not at.state[axis] > at.high[axis] == at.ceiling[axis]:
                return False
            at.state[axis] = at.high[axis]
    return True


@inline
def _is_sound(answer: Floats) -> bool:
    total = answer[REWARD] + answer[REWARD_RATE] + answer[TIME] + answer[TIME_CV]
    return bool(math.isfinite(total) and min(answer[TIME], answer[TIME_CV]) >= 0.0)


@inline
def _keep(at: Stepper, chance: float, count: int, next_states: Ints, numbers: Floats) -> int:
    """Add the step's outcome to those listed, and return how many there are."""
    answer, row = at.answer, count - 1
    same = at.merges and count > 0 and not differ(at.state, next_states[row])
    if same and numbers[row, TIME] == answer[TIME] and numbers[row, TIME_CV] == answer[TIME_CV]:
        numbers[row, PROBABILITY] += chance
        share = chance / numbers[row, PROBABILITY] if chance else 0.0
        numbers[row, REWARD] += share * (answer[REWARD] - numbers[row, REWARD])
        numbers[row, REWARD_RATE] += share * (answer[REWARD_RATE] - numbers[row, REWARD_RATE])
        return count
    copy_state(at.state, next_states[count])
    for field in (REWARD, REWARD_RATE, TIME, TIME_CV):
        numbers[count, field] = answer[field]
    numbers[count, PROBABILITY] = chance
    return count + 1


@kernel
def draw(packed: Floats, state: Ints, action: int, next_states: Ints, numbers: Floats) -> int:
    at = unpack_stepper(packed)
    if has_ended(at, state):
        return stay_put(state, next_states, numbers)
    at.rng.words[MODE], at.rng.words[SEED] = tape.DRAW, mix(int(numbers[0, PROBABILITY] * 2.0**53))
    _run(packed, at, state, action)
    return _keep(at, 1.0, 0, next_states, numbers)


@kernel
def write_outcomes(
    packed: Floats, state: Ints, action: int, next_states: Ints, numbers: Floats
) -> int:
    """Every outcome, or the scenarios. Those depend on the state alone, so actions share them."""
    at, count = unpack_stepper(packed), 0
    words = at.rng.words
    if has_ended(at, state):
        return stay_put(state, next_states, numbers)
    if at.scenarios:
        words[MODE], words[tape.STRATA], words[SEED] = tape.SCENARIO, at.scenarios, 0
        for value in state:
            words[SEED] = mix(words[SEED] + value + 1)
        for stratum in range(at.scenarios):
            words[tape.STRATUM] = stratum
            _run(packed, at, state, action)
            count = _keep(at, 1.0 / at.scenarios, count, next_states, numbers)
        return count
    words[MODE], words[tape.TURNING], lost = tape.LIST, -1, 0.0
    for _ in range(len(numbers) - 1):
        if _run(packed, at, state, action):
            count = _keep(at, tape.chance_of_path(at.rng), count, next_states, numbers)
        else:
            lost += tape.chance_of_path(at.rng)
        if lost > _MOST_LOST:
            break
        if not tape.turn(at.rng):
            return count
    _fail(packed, state, tape.TOO_MANY)
    return 0


@kernel
def list_single_draw(
    packed: Floats, state: Ints, action: int, next_states: Ints, numbers: Floats
) -> int:
    """See `Kernels`. It reports no fault, since a run may never meet the draw that has one."""
    at, count = unpack_stepper(packed), 0
    words = at.rng.words
    words[MODE], words[tape.TURNING], left = tape.LIST, -1, 1.0
    while not has_ended(at, state) and count < min(len(numbers) - 1, _MOST_OF_ONE_DRAW):
        if not _goes_plainly(packed, at, state, action) or words[tape.DEPTH] > 1:
            return 0
        count = _keep(at, tape.chance_of_path(at.rng), count, next_states, numbers)
        left -= tape.chance_of_path(at.rng)
        if left < _RARE or not tape.turn(at.rng):
            next_states[count, 0], words[MODE] = words[tape.LAST_KEY], tape.DRAW
            is_sound = _goes_plainly(packed, at, state, action)
            has_key = count == 1 or tape.was_drawn_once(at.rng, next_states[count, 0])
            return count if is_sound and has_key else 0
    return 0


@inline
def _goes_plainly(packed: Floats, at: Stepper, state: Ints, action: int) -> bool:
    """Run the step once, and return whether it went on with sound numbers."""
    return _attempt_step(packed, at, state, action) == 0 and _is_sound(at.answer)
