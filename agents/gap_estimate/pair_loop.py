"""Two paths from one state, in step and on the same random numbers, until they meet.

Side 0 starts with the policy's action and side 1 with a rival, and both then follow the policy. The
difference of their returns has the rival's advantage as its mean. Each stay pays its reward less a
baseline times its t. In the long run that is the gain. Under discounting the weighted t of any path
sum to 1, so a baseline changes nothing but the noise.
"""

from typing import NamedTuple

from sojourn.envs.engine.draws import uniform
from sojourn.envs.engine.dynamics import (
    EVENT_RATE,
    FIRST_CHANGE,
    PROBABILITY,
    SECOND_CHANGE,
    TOTAL,
    Dynamics,
    absorbs,
    apply_event,
    copy_state,
    differ,
    event_totals,
    expected_stay,
    is_on,
    is_terminal,
    list_for_draw,
    mark_choices,
    survey,
)
from sojourn.envs.engine.indexing import ABSENT, Lookup, number_of
from sojourn.envs.engine.jit import caller, inline, kernel
from sojourn.envs.engine.moves import BY_CLOCKS, CONTROL_SIGNATURE
from sojourn.envs.engine.policy import Compiled
from sojourn.envs.engine.rollout_loop import UNKNOWN, Decider, choose
from sojourn.envs.engine.stepping import draw_outcome
from sojourn.envs.support.arrays import Floats, Ints, Streams

# Columns of the totals. The first four are side 1 less side 0, in units of SCALE. OPENING adds up
# the `openings` that are met. APART is 1 if the paths had not met at the horizon.
COLUMNS = 7
RETURN, TIME, SURPRISE, OPENING, SCALE, STEPS, APART = range(COLUMNS)
_LEAST_WEIGHT = 0.1  # below it a pair goes on at random, which leaves its mean as it was
_call_control = caller(CONTROL_SIGNATURE)


class Pairs(NamedTuple):
    states: Ints  # (pairs, 2, R)
    actions: Ints  # (pairs, 2): for the present states, or UNKNOWN
    weights: Floats  # (pairs, 2): signed, and 0 for a side that has ended
    streams: Streams
    origins: Ints  # the number of the first state among those marked
    ages: Ints
    totals: Floats


class Settings(NamedTuple):
    decay: float
    baseline: float
    horizon: int
    control: Compiled
    previous: Ints  # scratch
    marked: Lookup  # some states,
    openings: Floats  # and what a change gains in each: alone, and with all that it stands for


@kernel
def advance(
    dynamics: Dynamics,
    decider: Decider,
    settings: Settings,
    pairs: Pairs,
    chosen: Ints,
    most_steps: int,
) -> int:
    """Step each chosen pair until it is done, needs Python, or has taken `most_steps`."""
    steps = 0
    for pair in chosen:
        weights, totals = pairs.weights[pair], pairs.totals[pair]
        before = totals[STEPS]
        for _ in range(most_steps):
            if weights[0] == 0.0 and weights[1] == 0.0:
                break
            if decider.policy.address == 0 and not _recalls(decider, pairs, pair):
                break
            draw, age = uniform(pairs.streams, pair), pairs.ages[pair]
            # Fading over the second half of the horizon averages out the phase of a cycle.
            fade = 1.0 if settings.decay == TOTAL else min(2.0 - 2.0 * age / settings.horizon, 1.0)
            if age == 0 and dynamics.events_address != 0:
                _part_by_events(dynamics, settings, pairs, pair, draw)
            else:
                for side in range(2):
                    if weights[side] != 0.0:
                        _step(dynamics, decider, settings, pairs, pair, side, draw, fade)
            pairs.ages[pair] += 1
            pairs.actions[pair, 0] = pairs.actions[pair, 1] = UNKNOWN
            if not differ(pairs.states[pair, 0], pairs.states[pair, 1]):
                weights[0], weights[1] = 0.0, weights[0] + weights[1]
            heavier = max(abs(weights[0]), abs(weights[1]))
            if heavier > 0.0 and age + 1 >= settings.horizon:
                totals[APART] = heavier * (weights[0] != 0.0 or settings.decay == TOTAL)
                weights[0] = weights[1] = 0.0
            elif 0.0 < heavier < _LEAST_WEIGHT:
                goes_on = uniform(pairs.streams, pair) * _LEAST_WEIGHT < heavier
                for side in range(2):
                    weights[side] *= goes_on * _LEAST_WEIGHT / heavier
        steps += int(totals[STEPS] - before)
    return steps


@inline
def _recalls(decider: Decider, pairs: Pairs, pair: int) -> bool:
    """Whether both sides have their actions, from Python just now or at an earlier visit."""
    knows = True
    for side in range(2):
        if pairs.weights[pair, side] != 0.0 and pairs.ages[pair] > 0:
            action = choose(decider, pairs.states[pair, side], 0, pairs.actions[pair, side])
            pairs.actions[pair, side] = action
            knows &= action != UNKNOWN
    return knows


@inline
def _step(
    dynamics: Dynamics,
    decider: Decider,
    settings: Settings,
    pairs: Pairs,
    pair: int,
    side: int,
    draw: float,
    fade: float,
) -> None:
    state, action, totals = pairs.states[pair, side], pairs.actions[pair, side], pairs.totals[pair]
    events = survey(dynamics, state) if action == UNKNOWN or dynamics.events_address != 0 else 0
    if action == UNKNOWN:
        action = choose(decider, state, events, UNKNOWN)
    mark = ABSENT
    if len(settings.openings) and pairs.ages[pair] > 0:
        mark = number_of(settings.marked, state, False)
    if settings.decay == TOTAL or mark != ABSENT:
        copy_state(state, settings.previous)
    if dynamics.events_address != 0:
        earned, lasted, kept, surprise = _tick(dynamics, settings, state, action, events, draw)
    else:
        earned, lasted, kept, surprise = _move(dynamics, settings, state, action, draw)
    weight = pairs.weights[pair, side] * fade
    totals[RETURN] += weight * (earned - settings.baseline * lasted)
    totals[TIME] += weight * lasted
    totals[SURPRISE] += weight * surprise
    totals[STEPS] += 1
    # A tick at which nothing happens is no decision.
    if mark != ABSENT and (dynamics.events_address == 0 or differ(state, settings.previous)):
        totals[OPENING] += weight * settings.openings[mark, int(mark != pairs.origins[pair])]
    if settings.decay != 0.0 and is_terminal(dynamics, state):
        totals[RETURN] -= weight * kept * settings.baseline
        kept = 0.0
    elif settings.decay == TOTAL and earned == 0.0 and not differ(state, settings.previous):
        kept = 0.0 if absorbs(dynamics, state) else kept
    pairs.weights[pair, side] *= kept


@inline
def _move(
    dynamics: Dynamics, settings: Settings, state: Ints, action: int, draw: float
) -> tuple[float, float, float, float]:
    """The reward, t, the discount and the surprise. With no w, that is in the stay's pay alone."""
    decay, control = settings.decay, settings.control
    count = list_for_draw(dynamics, state, action, 0, draw)
    drawn = draw_outcome(dynamics, count, draw)
    earned, lasted, kept = expected_stay(dynamics, drawn, decay)
    surprise = 0.0
    if control.address != 0:
        arguments = (control.parameters, state, action, drawn, count, decay, draw)
        surprise = _call_control(control.address, arguments)
    for row in range(count if control.address == 0 and count > 1 else 0):
        if dynamics.numbers[row, PROBABILITY] != 0.0:
            reward, time, _ = expected_stay(dynamics, row, decay)
            excess = earned - reward - settings.baseline * (lasted - time)
            surprise += dynamics.numbers[row, PROBABILITY] * excess
    copy_state(dynamics.next_states[drawn], state)
    return earned, lasted, kept, surprise


@inline
def _tick(
    dynamics: Dynamics, settings: Settings, state: Ints, action: int, events: int, draw: float
) -> tuple[float, float, float, float]:
    """The same by uniformization: an event that is off keeps its share, so both sides meet it."""
    mark_choices(dynamics, action)
    clock, control = 0.0, settings.control
    for event in range(events):
        clock += dynamics.rates[event, EVENT_RATE]
    reward_rate = event_totals(dynamics, events)[1]
    drawn, left = 0, draw * clock - dynamics.rates[0, EVENT_RATE]
    while left >= 0.0 and drawn < events - 1:
        drawn += 1
        left -= dynamics.rates[drawn, EVENT_RATE]
    if not is_on(dynamics, drawn):
        dynamics.moves[drawn, FIRST_CHANGE] = dynamics.moves[drawn, SECOND_CHANGE] = 0
    decay, surprise = max(settings.decay, 0.0), 0.0
    if control.address != 0:
        for event in range(events):
            dynamics.rates[event, EVENT_RATE] *= is_on(dynamics, event)
        arguments = (control.parameters, state, BY_CLOCKS, drawn, events, 0.0, 1.0 / clock)
        surprise = _call_control(control.address, arguments)
    if is_on(dynamics, drawn):
        apply_event(dynamics, drawn, state)
    kept = clock / (clock + decay)
    lasted = 1.0 - kept if decay > 0.0 else 1.0 / clock
    return reward_rate / (clock + decay), lasted, kept, kept * surprise


@kernel
def _part_by_events(
    dynamics: Dynamics, settings: Settings, pairs: Pairs, pair: int, draw: float
) -> None:
    """The first step of a station model: each side takes an event that only its action has on.

    Events that both have on cancel from the advantage, and would only thin out the runs that tell.
    """
    actions, totals, control = pairs.actions[pair], pairs.totals[pair], settings.control
    events = survey(dynamics, pairs.states[pair, 0])
    mark_choices(dynamics, actions[1])
    rate, reward_rate = event_totals(dynamics, events)
    mark_choices(dynamics, actions[0])
    own_rate, own_reward_rate = event_totals(dynamics, events)
    shared = 0.0
    for side in range(2):  # `numbers` is free, and holds each side's own rates
        mark_choices(dynamics, actions[side])
        for event in range(events):
            on = is_on(dynamics, event)
            dynamics.numbers[event, side] = on * dynamics.rates[event, EVENT_RATE]
    for event in range(events):
        shared += min(dynamics.numbers[event, 0], dynamics.numbers[event, 1])
    clock = max(max(rate, own_rate) - shared, 1e-9 * own_rate)
    for side in range(2):
        state, left, drawn, idle = pairs.states[pair, side], draw * clock, -1, 0
        if side == 1 and control.address != 0:
            survey(dynamics, state)
        for event in range(events):
            excess = max(dynamics.numbers[event, side] - dynamics.numbers[event, 1 - side], 0.0)
            dynamics.rates[event, EVENT_RATE] = excess
            drawn = event if 0.0 <= left < excess else drawn
            idle = event if excess == 0.0 else idle
            left -= excess
        if control.address != 0:
            if drawn < 0:
                dynamics.moves[idle, FIRST_CHANGE] = dynamics.moves[idle, SECOND_CHANGE] = 0
            seen = idle if drawn < 0 else drawn
            arguments = (control.parameters, state, BY_CLOCKS, seen, events, 0.0, 1.0 / clock)
            surprise = _call_control(control.address, arguments)
            totals[SURPRISE] += pairs.weights[pair, side] * surprise
        if drawn >= 0:
            apply_event(dynamics, drawn, state)
        if settings.decay != 0.0 and is_terminal(dynamics, state):
            totals[RETURN] -= pairs.weights[pair, side] * settings.baseline
            pairs.weights[pair, side] = 0.0
    totals[RETURN] += (reward_rate - own_reward_rate) / clock
    totals[SCALE] = clock / (own_rate + max(settings.decay, 0.0))
    totals[STEPS] += 2
