"""How the compiled engine reads a model written in plain Python: by calling back into it."""

from numba import objmode

from sojourn.envs.engine.dynamics import ALWAYS
from sojourn.envs.engine.faults import checked_actions, checked_events, checked_outcomes
from sojourn.envs.engine.jit import bridge
from sojourn.envs.engine.packing import owner_of, pack
from sojourn.envs.engine.process import Kernels, Process
from sojourn.envs.support.arrays import Floats, Ints, Mask


def outcome_callbacks(model: Process) -> Kernels:
    return Kernels(pack((), model), _actions, _outcomes, calls_python=True, contents=id(model))


def event_callbacks(model: Process) -> Kernels:
    return Kernels(pack((), model), events=_events, calls_python=True, contents=id(model))


def _write_actions(packed: Floats, state: Ints, mask: Mask) -> None:
    mask[checked_actions(owner_of(packed), tuple(state.tolist()))] = 1


def _write_outcomes(
    packed: Floats, state: Ints, action: int, next_states: Ints, numbers: Floats
) -> int:
    targets, fields = checked_outcomes(owner_of(packed), tuple(state.tolist()), action)
    next_states[: len(targets)] = targets
    numbers[: len(targets)] = fields
    return len(targets)


def _write_events(packed: Floats, state: Ints, moves: Ints, rates: Floats) -> int:
    model = owner_of(packed)
    vector = tuple(state.tolist())
    events = checked_events(model, vector, model.events(vector))
    for row, event in enumerate(events):
        slot = ALWAYS
        if event.station is not None:
            slot = sum(model.choices[: event.station]) + event.choice
        first, second, *_ = *event.move.items(), (0, 0), (0, 0)
        moves[row] = slot, *first, *second
        rates[row] = event.rate, event.reward_rate
    return len(events)


@bridge
def _actions(packed: Floats, state: Ints, mask: Mask) -> None:
    with objmode():
        _write_actions(packed, state, mask)


@bridge
def _outcomes(packed: Floats, state: Ints, action: int, next_states: Ints, numbers: Floats) -> int:
    with objmode(count="int64"):
        count = _write_outcomes(packed, state, action, next_states, numbers)
    return count


@bridge
def _events(packed: Floats, state: Ints, moves: Ints, rates: Floats) -> int:
    with objmode(count="int64"):
        count = _write_events(packed, state, moves, rates)
    return count
