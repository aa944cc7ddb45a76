"""A model as kernels see it.

An action is one choice for each of its parts, or stations. An ordinary model has one. It is passed
as its index in row-major order, or as IN_PARTS, which stands for `Dynamics.parts` and serves where
actions are too many to number. A mask has one slot per choice, station after station.

With b = -ln(discount), a stay of gamma length with mean m and coefficient of variation c has
E[discount^time] = (1 + b m c^2)^(-1/c^2), and earns its reward rate times (1 - that) / b.
Total reward is the case in which only the end of an episode takes weight from the future.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types

from sojourn.envs.engine.jit import FLOAT_ROWS, FLOATS, INT_ROWS, INTS, MASK, caller, inline, kernel
from sojourn.envs.engine.packing import word_at
from sojourn.envs.support.arrays import Array, Floats, Ints, Mask
from sojourn.envs.support.errors import SojournError

# Columns of `numbers`, one row per outcome.
PROBABILITY, REWARD, REWARD_RATE, TIME, TIME_CV = range(5)
# Columns of `moves` and of `rates`, one row per event.
SLOT, FIRST, FIRST_CHANGE, SECOND, SECOND_CHANGE = range(5)
EVENT_RATE, EVENT_REWARD_RATE = range(2)
# Slots of events that no choice switches on.
ALWAYS, NEVER = -1, -2
TOTAL = -1.0  # the `decay` that stands for total reward
MOST_JOINT_ACTIONS = 256  # past this, the parts of an action are searched one at a time
IN_PARTS = 2**62  # above every index
_MOST_TO_ABSORB = 1 << 24  # with more actions than this, no state is shown to absorb
NO_DRAW = -1.0  # in place of a uniform draw, it asks for every outcome
TINY_CV = 1e-9  # below this a time is fixed: the gamma shape, 1 / cv^2, could overflow

ACTIONS_SIGNATURE = types.none(FLOATS, INTS, MASK)
OUTCOMES_SIGNATURE = types.int64(FLOATS, INTS, types.int64, INT_ROWS, FLOAT_ROWS)
EVENTS_SIGNATURE = types.int64(FLOATS, INTS, INT_ROWS, FLOAT_ROWS)
ALLOWS_SIGNATURE = types.int64(FLOATS, INTS, types.int64)
_call_allows = caller(ALLOWS_SIGNATURE)
_call_actions = caller(ACTIONS_SIGNATURE)
_call_outcomes = caller(OUTCOMES_SIGNATURE)
_call_events = caller(EVENTS_SIGNATURE)


class Dynamics(NamedTuple):
    """A model's kernels with scratch space for them. Each thread needs its own."""

    actions_address: int
    outcomes_address: int
    events_address: int  # 0 unless the model is defined by events
    draws_address: int  # 0 unless the model can draw an outcome without listing them all
    allows_address: int  # 0, or a complete test of an action that needs no mask
    mending_address: int  # of `Kernels.mending`; 0 if the choices of a mask are always legal
    action_count: int  # IN_PARTS if they are too many to number
    narrows_mask: bool  # see `Kernels`
    parameters: Floats
    low: Ints
    high: Ints
    terminal_state: Ints  # empty if there is none
    current_state: Ints  # the state, if `allows_address` needs it
    first_slots: Ints  # (stations + 1,): where each station's choices start in a mask
    strides: Ints  # between the choices that a search tries first: 1, but for a fine grid
    parts: Ints  # the action IN_PARTS: a choice, from 0, for each station
    wanted: Ints  # the parts that are being mended
    next_states: Ints  # (capacity, R)
    numbers: Floats  # (capacity, 5)
    moves: Ints  # (capacity, 5)
    rates: Floats  # (capacity, 2)
    mask: Mask
    chosen: Mask  # the slots of one action


_INTS, _ROWS, _MASK = np.zeros(1, np.int64), np.zeros((1, 1), np.int64), np.zeros(1, np.int8)
_GRID = np.zeros((1, 1))
#: It has the type of every `Dynamics`, for `unpacker`.
BLANK_DYNAMICS = Dynamics._make(
    [0] * 7 + [False, np.zeros(1)] + [_INTS] * 8 + [_ROWS, _GRID] * 2 + [_MASK] * 2
)


def decay_of(discount: float | None) -> float:
    """b = -ln(discount). Kernels take 0 to mean the long run, and TOTAL total reward."""
    if discount is None or discount == 1:
        return 0.0 if discount is None else TOTAL
    return math.inf if discount == 0 else -math.log(discount)


@inline
def set_outcome(
    numbers: Floats,
    row: int,
    probability: float,
    reward: float = 0.0,
    reward_rate: float = 0.0,
    time: float = 1.0,
    time_cv: float = 0.0,
) -> None:
    """Fill one row of `numbers` in `CompiledModel.write_outcomes`. The fields are `Outcome`'s."""
    if row >= len(numbers):
        raise IndexError("An action has more outcomes than max_outcomes. Raise it in the model.")
    numbers[row, PROBABILITY] = probability
    numbers[row, REWARD] = reward
    numbers[row, REWARD_RATE] = reward_rate
    numbers[row, TIME] = time
    numbers[row, TIME_CV] = time_cv


@inline
def set_event(
    moves: Ints,
    rates: Floats,
    row: int,
    slot: int,
    rate: float,
    reward_rate: float = 0.0,
    first: int = 0,
    first_change: int = 0,
    second: int = 0,
    second_change: int = 0,
) -> None:
    """Fill one row in `CompiledStationModel.write_events`.

    `slot` is the mask position of the choice that switches the event on, -1 if it is always on,
    or -2 if it is off in this state. The event adds each change to the coordinate before it.
    """
    if row >= len(moves):
        raise IndexError("A state has more events than max_events. Raise it in the model.")
    moves[row, SLOT] = slot
    moves[row, FIRST] = first
    moves[row, FIRST_CHANGE] = first_change
    moves[row, SECOND] = second
    moves[row, SECOND_CHANGE] = second_change
    rates[row, EVENT_RATE] = rate
    rates[row, EVENT_REWARD_RATE] = reward_rate


@inline
def copy_state(source: Array, target: Array) -> None:
    """Or any vector. numba's `target[:] = source` may allocate."""
    for coordinate in range(len(source)):
        target[coordinate] = source[coordinate]


@inline
def stay_put(state: Ints, next_states: Ints, numbers: Floats) -> int:
    """List the one outcome of a terminal state."""
    copy_state(state, next_states[0])
    set_outcome(numbers, 0, 1.0, 0.0, 0.0, 1.0, 0.0)
    return 1


@inline
def differ(one: Array, other: Array) -> bool:
    different = False
    for coordinate in range(len(one)):
        different |= one[coordinate] != other[coordinate]
    return different


@inline
def in_range(dynamics: Dynamics, state: Ints) -> bool:
    inside = True
    for coordinate in range(len(state)):
        inside &= dynamics.low[coordinate] <= state[coordinate] <= dynamics.high[coordinate]
    return inside


@inline
def is_terminal(dynamics: Dynamics, state: Ints) -> bool:
    return len(dynamics.terminal_state) > 0 and not differ(dynamics.terminal_state, state)


@inline
def compute_mask(dynamics: Dynamics, state: Ints) -> int:
    """Compute the action mask. For a station model list the events too, and return how many."""
    mask = dynamics.mask
    mask[:] = 0
    if dynamics.allows_address != 0:
        copy_state(state, dynamics.current_state)
    if dynamics.events_address == 0:
        _call_actions(dynamics.actions_address, (dynamics.parameters, state, mask))
        return 0
    events: int = _call_events(
        dynamics.events_address, (dynamics.parameters, state, dynamics.moves, dynamics.rates)
    )
    for event in range(events):
        slot = dynamics.moves[event, SLOT]
        if slot >= len(mask):
            raise IndexError("An event's slot is past the last choice of the last station.")
        if slot >= 0:
            mask[slot] = 1
    for station in range(len(dynamics.first_slots) - 1):
        offered = 0
        for slot in range(dynamics.first_slots[station], dynamics.first_slots[station + 1]):
            offered |= mask[slot]
        mask[dynamics.first_slots[station]] |= 1 - offered
    return events


@inline
def count_choices(dynamics: Dynamics, station: int) -> int:
    return int(dynamics.first_slots[station + 1] - dynamics.first_slots[station])


@inline
def action_of_parts(dynamics: Dynamics) -> int:
    """The index of `dynamics.parts`, or IN_PARTS if the model's actions cannot be numbered."""
    if dynamics.action_count == IN_PARTS:
        return IN_PARTS
    action = 0
    for station in range(len(dynamics.parts)):
        action = action * count_choices(dynamics, station) + dynamics.parts[station]
    return action


@inline
def set_parts(dynamics: Dynamics, action: int) -> None:
    if action != IN_PARTS:
        for station in range(len(dynamics.parts) - 1, 0, -1):
            action, dynamics.parts[station] = divmod(action, count_choices(dynamics, station))
        dynamics.parts[0] = action


@inline
def load_action(dynamics: Dynamics, row: Ints) -> int:
    """The action in a row of `process.as_rows`."""
    if dynamics.action_count < IN_PARTS:
        return int(row[0])
    copy_state(row, dynamics.parts)
    return IN_PARTS


@inline
def store_action(dynamics: Dynamics, action: int, row: Ints) -> None:
    if dynamics.action_count < IN_PARTS:
        row[0] = action
    else:
        copy_state(dynamics.parts, row)


@inline
def _handed(dynamics: Dynamics, action: int) -> int:
    """A model's kernels take one number: an index, or else IN_PARTS plus the parts' address."""
    if action != IN_PARTS:
        return action
    if dynamics.action_count < IN_PARTS:
        return action_of_parts(dynamics)
    return IN_PARTS + int(np.int64(dynamics.parts.ctypes.data))


@inline
def read_parts(action: int, choices: Ints, parts: Ints) -> None:
    """In a model's kernel, fill `parts` with the choices of the action that it was handed."""
    if action >= IN_PARTS:
        for part in range(len(parts)):
            parts[part] = word_at(action - IN_PARTS, part)
        return
    for part in range(len(parts) - 1, 0, -1):
        action, parts[part] = divmod(action, choices[part])
    parts[0] = action


@inline
def allows(dynamics: Dynamics, action: int) -> bool:
    """The model's own test of an action in the current state. True if it has only a mask."""
    if dynamics.allows_address == 0:
        return True
    arguments = (dynamics.parameters, dynamics.current_state, _handed(dynamics, action))
    return bool(_call_allows(dynamics.allows_address, arguments) != 0)


@inline
def mark_choices(dynamics: Dynamics, action: int) -> bool:
    """Whether `action` is legal in the current state. For events, set `chosen` to its slots."""
    if dynamics.events_address != 0:
        dynamics.chosen[:] = 0
    legal, left = True, action
    for station in range(len(dynamics.parts) - 1, -1, -1):
        choice = dynamics.parts[station] if action == IN_PARTS else left
        if station > 0 and action != IN_PARTS:
            left, choice = divmod(left, count_choices(dynamics, station))
        dynamics.chosen[dynamics.first_slots[station] + choice] = 1
        legal &= dynamics.mask[dynamics.first_slots[station] + choice] != 0
    return bool(legal and (dynamics.mending_address == 0 or allows(dynamics, action)))


@inline
def is_on(dynamics: Dynamics, event: int) -> bool:
    """Whether the marked choices switch on a listed event."""
    slot = dynamics.moves[event, SLOT]
    return bool(slot == ALWAYS or (slot >= 0 and dynamics.chosen[slot] != 0))


@inline
def apply_event(dynamics: Dynamics, event: int, state: Ints) -> None:
    first, second = dynamics.moves[event, FIRST], dynamics.moves[event, SECOND]
    if min(first, second) < 0 or max(first, second) >= len(state):
        raise SojournError("An event moves a coordinate that the state does not have.")
    state[first] += dynamics.moves[event, FIRST_CHANGE]
    state[second] += dynamics.moves[event, SECOND_CHANGE]


@inline
def event_totals(dynamics: Dynamics, events: int) -> tuple[float, float]:
    """The total rate and reward rate of the events that are on."""
    rate = reward_rate = 0.0
    for event in range(events):
        if is_on(dynamics, event):
            rate += dynamics.rates[event, EVENT_RATE]
            reward_rate += dynamics.rates[event, EVENT_REWARD_RATE]
    return rate, reward_rate


@inline
def list_outcomes(dynamics: Dynamics, state: Ints, action: int, events: int) -> int:
    """Fill `next_states` and `numbers` for a legal action of the current state."""
    if dynamics.events_address == 0:
        return call_listing(dynamics, dynamics.outcomes_address, state, action, NO_DRAW)
    mark_choices(dynamics, action)
    total, reward_rate = event_totals(dynamics, events)
    mean_time = 1.0 / total
    count = 0
    for event in range(events):
        rate = dynamics.rates[event, EVENT_RATE]
        if rate != 0.0 and is_on(dynamics, event):
            copy_state(state, dynamics.next_states[count])
            apply_event(dynamics, event, dynamics.next_states[count])
            set_outcome(dynamics.numbers, count, rate * mean_time, 0.0, reward_rate, mean_time, 1.0)
            count += 1
    return count


@inline
def list_for_draw(dynamics: Dynamics, state: Ints, action: int, events: int, draw: float) -> int:
    """List outcomes among which a uniform `draw` is then to choose.

    A model that draws for itself finds that number where its first probability goes. It takes all
    its randomness from a hash of it, and lists just what that leaves open.
    """
    if dynamics.draws_address == 0 or draw == NO_DRAW:
        return list_outcomes(dynamics, state, action, events)
    return call_listing(dynamics, dynamics.draws_address, state, action, draw)


@inline
def call_listing(dynamics: Dynamics, address: int, state: Ints, action: int, draw: float) -> int:
    dynamics.numbers[0, PROBABILITY], action = draw, _handed(dynamics, action)
    arguments = (dynamics.parameters, state, action, dynamics.next_states, dynamics.numbers)
    return int(_call_outcomes(address, arguments))


@inline
def expected_stay(dynamics: Dynamics, row: int, decay: float) -> tuple[float, float, float]:
    """One outcome's expected reward, its share of t, and the weight left for the next state.

    t is the holding time in the long run, and 1 - E[discount^time] under discounting. For total
    reward that is 1 on entering the terminal state, and otherwise 0.
    """
    numbers = dynamics.numbers
    lump, rate = numbers[row, REWARD], numbers[row, REWARD_RATE]
    time, cv = numbers[row, TIME], numbers[row, TIME_CV]
    if decay == TOTAL:
        ended = 1.0 if is_terminal(dynamics, dynamics.next_states[row]) else 0.0
        return lump + rate * time, ended, 1.0 - ended
    if decay == 0.0 or time == 0.0:
        return lump + rate * time, time, 1.0
    if decay == math.inf:
        return lump, 1.0, 0.0
    if cv == 1.0:
        kept = 1.0 / (1.0 + decay * time)
        return lump + rate * time * kept, decay * time * kept, kept
    exponent = decay * time if cv < TINY_CV else math.log1p(decay * time * cv * cv) / (cv * cv)
    lost = -math.expm1(-exponent)
    return lump + rate * lost / decay, lost, 1.0 - lost


@kernel
def absorbs(dynamics: Dynamics, state: Ints) -> bool:
    """Whether a state stays put and pays nothing under every action. It overwrites the scratch."""
    events = compute_mask(dynamics, state)
    for event in range(events):
        moved = dynamics.moves[event, FIRST_CHANGE], dynamics.moves[event, SECOND_CHANGE]
        cancels = dynamics.moves[event, FIRST] == dynamics.moves[event, SECOND]
        stays = moved[0] + moved[1] == 0 and (cancels or moved[0] == 0)
        moves = dynamics.rates[event, EVENT_RATE] != 0.0 and not stays
        if dynamics.moves[event, SLOT] != NEVER and (
            moves or dynamics.rates[event, EVENT_REWARD_RATE] != 0.0
        ):
            return False
    count = 0 if dynamics.events_address else dynamics.action_count
    for action in range(count if count <= _MOST_TO_ABSORB else 0):
        if mark_choices(dynamics, action):
            for row in range(list_outcomes(dynamics, state, action, events)):
                pays = expected_stay(dynamics, row, 0.0)[0] != 0.0
                can_happen = dynamics.numbers[row, PROBABILITY] != 0.0
                if can_happen and (pays or differ(dynamics.next_states[row], state)):
                    return False
    return count <= _MOST_TO_ABSORB
