"""A simulator's step as Python runs it: where it does not compile, and to check where it does."""

from numba import objmode

from sojourn.envs.engine.callbacks import owner_of
from sojourn.envs.engine.jit import address_of, bridge
from sojourn.envs.models.simulator.compiling import Addresses
from sojourn.envs.models.simulator.stepper import (
    LEGAL_SIGNATURE,
    STEP_SIGNATURE,
    has_ended,
    set_action,
    stay_put,
    unpack_stepper,
)
from sojourn.envs.support.arrays import Floats, Ints


def python_addresses() -> Addresses:
    return Addresses(address_of(_step, STEP_SIGNATURE), address_of(_legal, LEGAL_SIGNATURE))


@bridge
def _step(packed: Floats) -> int:
    at = unpack_stepper(packed)
    return _call_step(at.handle, at.state, at.action, at.answer, at.rng.words, at.rng.frames)


@bridge
def _call_step(
    handle: Floats, state: Ints, action: Ints, answer: Floats, words: Ints, frames: Floats
) -> int:
    with objmode(ended="int64"):
        ended = owner_of(handle).step_on_tape(state, action, answer, words, frames)
    return ended  # type: ignore[no-any-return]


@bridge
def _legal(packed: Floats, count: int) -> int:
    at = unpack_stepper(packed)
    return _call_legal(at.handle, at.state, at.action, at.allowed[:count])


@bridge
def _call_legal(handle: Floats, state: Ints, action: Ints, allowed: Ints) -> int:
    with objmode(legal="int64"):
        legal = owner_of(handle).mark_legal(state, action, allowed)
    return legal  # type: ignore[no-any-return]


@bridge
def list_in_python(
    packed: Floats, state: Ints, action: int, next_states: Ints, numbers: Floats
) -> int:
    at = unpack_stepper(packed)
    if has_ended(at, state):
        return stay_put(state, next_states, numbers)
    set_action(at, action)
    return _call_listing(at.handle, state, at.action, next_states, numbers)


@bridge
def _call_listing(
    handle: Floats, state: Ints, action: Ints, next_states: Ints, numbers: Floats
) -> int:
    with objmode(count="int64"):
        count = _write_listing(handle, state, action, next_states, numbers)
    return count


def _write_listing(
    handle: Floats, state: Ints, action: Ints, next_states: Ints, numbers: Floats
) -> int:
    outcomes = owner_of(handle).list_outcomes(state, action, len(numbers) - 1)
    next_states[: len(outcomes)] = [each.next_state for each in outcomes]
    numbers[: len(outcomes)] = [(each.probability, *each[2:]) for each in outcomes]
    return len(outcomes)
