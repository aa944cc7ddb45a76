"""One simulated stay, for rollouts. Only its expected reward and length are drawn from.

A drawn move also returns the martingale increment of a value function w: its
change less the expected change. That has mean 0 under any policy, which makes it a control variate
(Henderson and Glynn 2002).
"""

import math

from numba import types

from sojourn.envs.engine.draws import uniform
from sojourn.envs.engine.dynamics import (
    EVENT_RATE,
    EVENT_REWARD_RATE,
    FIRST_CHANGE,
    PROBABILITY,
    SECOND_CHANGE,
    Dynamics,
    apply_event,
    copy_state,
    event_totals,
    expected_stay,
    in_range,
    is_on,
    list_for_draw,
    mark_choices,
)
from sojourn.envs.engine.jit import FLOATS, INTS, caller, inline, kernel
from sojourn.envs.engine.policy import Compiled
from sojourn.envs.engine.stepping import draw_outcome
from sojourn.envs.support.arrays import Floats, Ints, Streams
from sojourn.envs.support.errors import SojournError

# Streams of one replication. Each event row of a station model has another after these.
OUTCOME_STREAM, OTHER_STREAM, FIRST_CLOCK_STREAM = range(3)
BY_CLOCKS = -1
#: (parameters, state, action, the outcome that came, how many there were, decay, the uniform draw)
#: -> the increment. With BY_CLOCKS for the action, it gets an event and the wait for it instead.
CONTROL_SIGNATURE = types.float64(FLOATS, INTS, *[types.int64] * 3, *[types.float64] * 2)
_call_control = caller(CONTROL_SIGNATURE)


@kernel
def move_by_outcome(
    dynamics: Dynamics,
    state: Ints,
    action: int,
    events: int,
    decay: float,
    streams: Streams,
    control: Compiled,
    in_expectation: bool = False,
) -> tuple[float, float, float, float]:
    """Move the current state. Return the reward, t, the discount over the stay, and the increment.

    With `in_expectation` the first two are the pair's expected ones, which ranks policies sooner.
    """
    draw = uniform(streams, OUTCOME_STREAM)
    count = list_for_draw(dynamics, state, action, events, draw)
    drawn, reward, time = draw_outcome(dynamics, count, draw), 0.0, 0.0
    for row in range(count if in_expectation else 0):
        earned, lasted, _ = expected_stay(dynamics, row, decay)
        reward += dynamics.numbers[row, PROBABILITY] * earned
        time += dynamics.numbers[row, PROBABILITY] * lasted
    earned, lasted, kept = expected_stay(dynamics, drawn, decay)
    increment = _martingale_increment(control, state, action, drawn, count, decay, draw)
    copy_state(dynamics.next_states[drawn], state)
    if in_expectation:
        return reward, time, kept, increment + reward - earned if control.address else 0.0
    return earned, lasted, kept, increment


@kernel
def move_by_clocks(
    dynamics: Dynamics,
    state: Ints,
    action: int,
    events: int,
    streams: Streams,
    clocks: Floats,
    control: Compiled,
) -> tuple[float, float, float, float]:
    """The same for a station model in the long run, by the next reaction method (Anderson 2007).

    Each event row runs down its own unit exponential clock at its rate. So on one seed, every
    policy meets the same arrivals and the same job sizes.
    """
    mark_choices(dynamics, action)
    first, wait, reward_rate = -1, math.inf, 0.0
    for event in range(events):
        rate = dynamics.rates[event, EVENT_RATE]
        if not is_on(dynamics, event):
            dynamics.rates[event, EVENT_RATE] = 0.0
            continue
        reward_rate += dynamics.rates[event, EVENT_REWARD_RATE]
        if rate > 0.0 and clocks[event] < wait * rate:
            first, wait = event, clocks[event] / rate
    if first < 0:
        raise SojournError("No event can happen in some state. check_model() will name it.")
    for event in range(events):
        clocks[event] = max(clocks[event] - wait * dynamics.rates[event, EVENT_RATE], 0.0)
    clocks[first] = -math.log(uniform(streams, FIRST_CLOCK_STREAM + first))
    increment = _martingale_increment(control, state, BY_CLOCKS, first, events, 0.0, wait)
    apply_event(dynamics, first, state)
    if not in_range(dynamics, state):
        raise SojournError("An event leads outside low and high. check_model() will name it.")
    return reward_rate * wait, wait, 1.0, increment


@inline
def _martingale_increment(
    control: Compiled, state: Ints, action: int, drawn: int, count: int, decay: float, chance: float
) -> float:
    if control.address == 0:
        return 0.0
    arguments = (control.parameters, state, action, drawn, count, decay, chance)
    increment: float = _call_control(control.address, arguments)
    return increment


@kernel
def move_uniformized(
    dynamics: Dynamics,
    state: Ints,
    action: int,
    events: int,
    decay: float,
    streams: Streams,
    control: Compiled,
) -> tuple[float, float, float, float]:
    """In expectation. Events that are off keep their share of one clock, so all runs meet them."""
    draw, decay = uniform(streams, OUTCOME_STREAM), max(decay, 0.0)
    mark_choices(dynamics, action)
    clock, reward_rate = 0.0, event_totals(dynamics, events)[1]
    for event in range(events):
        clock += dynamics.rates[event, EVENT_RATE]
    drawn, left = 0, draw * clock
    for event in range(events):
        drawn = event if left >= 0.0 else drawn
        left -= dynamics.rates[event, EVENT_RATE]
        dynamics.rates[event, EVENT_RATE] *= is_on(dynamics, event)
    if not is_on(dynamics, drawn):
        dynamics.moves[drawn, FIRST_CHANGE] = dynamics.moves[drawn, SECOND_CHANGE] = 0
    increment = _martingale_increment(control, state, BY_CLOCKS, drawn, events, 0.0, 1.0 / clock)
    if is_on(dynamics, drawn):
        apply_event(dynamics, drawn, state)
    kept = clock / (clock + decay)
    return reward_rate / (clock + decay), 1.0 / clock, kept, kept * increment
