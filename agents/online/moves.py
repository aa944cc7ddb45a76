"""One simulated stay, for rollouts. Only its expected reward and length are drawn from.

Both ways to move also return the surprise in a value function w: its change less the expected
change. That has mean 0 under any policy, which makes it a control variate (Henderson and Glynn
2002).
"""

import math

from sojourn.agents.online.decide import change_of_event
from sojourn.agents.online.value import ValueFunction, set_anchor, value_at
from sojourn.envs.engine.draws import uniform
from sojourn.envs.engine.dynamics import (
    EVENT_RATE,
    EVENT_REWARD_RATE,
    PROBABILITY,
    Dynamics,
    apply_event,
    copy_state,
    expected_stay,
    in_range,
    is_on,
    list_outcomes,
    mark_choices,
)
from sojourn.envs.engine.jit import kernel
from sojourn.envs.engine.stepping import draw_outcome
from sojourn.envs.support.arrays import Floats, Ints, Streams
from sojourn.envs.support.errors import SojournError

# Streams of one replication. Each event row of a station model has another after these.
OUTCOME_STREAM, OTHER_STREAM, FIRST_CLOCK_STREAM = range(3)


@kernel
def move_by_outcome(
    dynamics: Dynamics,
    state: Ints,
    action: int,
    events: int,
    decay: float,
    streams: Streams,
    control: ValueFunction,
    controlled: bool,
) -> tuple[float, float, float, float]:
    """Move a surveyed state. Return the reward, t, the discount over the stay, and the surprise."""
    count = list_outcomes(dynamics, state, action, events)
    drawn = draw_outcome(dynamics, count, uniform(streams, OUTCOME_STREAM))
    earned, lasted, kept = expected_stay(dynamics.numbers, drawn, decay)
    surprise = 0.0
    if controlled:
        # What is learned from the draw is the stay's reward as well as the next state.
        set_anchor(control, dynamics.next_states[drawn])
        for row in range(count):
            probability = dynamics.numbers[row, PROBABILITY]
            if probability != 0.0:
                reward, _, weight = expected_stay(dynamics.numbers, row, decay)
                worth = reward + weight * value_at(control, dynamics.next_states[row])
                surprise += ((row == drawn) - probability) * worth
    copy_state(dynamics.next_states[drawn], state)
    return earned, lasted, kept, surprise


@kernel
def move_by_clocks(
    dynamics: Dynamics,
    state: Ints,
    action: int,
    events: int,
    streams: Streams,
    clocks: Floats,
    control: ValueFunction,
    controlled: bool,
) -> tuple[float, float, float, float]:
    """The same for a station model in the long run, by the next reaction method (Anderson 2007).

    Each event row runs down its own unit exponential clock at its rate. So on one seed, every
    policy meets the same arrivals and the same job sizes.
    """
    mark_choices(dynamics, action)
    if controlled:
        set_anchor(control, state)
    first, wait, reward_rate, drift = -1, math.inf, 0.0, 0.0
    for event in range(events):
        rate = dynamics.rates[event, EVENT_RATE]
        if not is_on(dynamics, event):
            dynamics.rates[event, EVENT_RATE] = 0.0
            continue
        reward_rate += dynamics.rates[event, EVENT_REWARD_RATE]
        if rate > 0.0:
            if clocks[event] < wait * rate:
                first, wait = event, clocks[event] / rate
            if controlled:
                drift += rate * change_of_event(dynamics, control, event)
    if first < 0:
        raise SojournError("No event can happen in some state. check_model() will name it.")
    for event in range(events):
        clocks[event] = max(clocks[event] - wait * dynamics.rates[event, EVENT_RATE], 0.0)
    clocks[first] = -math.log(uniform(streams, FIRST_CLOCK_STREAM + first))
    surprise = change_of_event(dynamics, control, first) - wait * drift if controlled else 0.0
    apply_event(dynamics, first, state)
    if not in_range(dynamics, state):
        raise SojournError("An event leads outside low and high. check_model() will name it.")
    return reward_rate * wait, wait, 1.0, surprise
