"""The maximization of (2.5) and (3.5), done for one state when it is needed.

Delta is a base plus one score per station: the score of the choice made there. An ordinary model
has one station, whose choices are its actions. Where an action has several parts but the model no
events, Delta is no such sum, so joint actions are scored whole: all of them, or by a local search.
"""

import math

import numpy as np

from sojourn.agents.bases.compiled import (
    ValueFunction,
    change_under,
    outcomes_for,
    set_anchor,
    value_at,
    value_function,
)
from sojourn.agents.bases.features import Features
from sojourn.agents.bases.lines import NO_LINE, along_line, axis_of_line, start_line
from sojourn.agents.bellman.step import beats, greedy
from sojourn.agents.greedy.alike_actions import (
    UNLIKE,
    expected_reward,
    expected_rise,
    find_slopes,
    keep_outcomes,
    only_difference,
)
from sojourn.agents.greedy.blocks import in_blocks
from sojourn.envs.engine.dynamics import (
    ALWAYS,
    EVENT_RATE,
    EVENT_REWARD_RATE,
    FIRST,
    FIRST_CHANGE,
    IN_PARTS,
    MOST_JOINT_ACTIONS,
    NEVER,
    PROBABILITY,
    SECOND,
    SECOND_CHANGE,
    SLOT,
    TOTAL,
    Dynamics,
    action_of_parts,
    apply_event,
    copy_state,
    count_choices,
    decay_of,
    expected_stay,
    is_terminal,
    mark_choices,
    store_action,
    survey,
)
from sojourn.envs.engine.indexing import StateIndex
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.engine.process import as_rows, blank_actions, dynamics_of
from sojourn.envs.engine.stepping import first_legal
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.tables.expanding import expand

_BLOCK = 2048  # states whose outcomes are listed at once
_MOST_PASSES = 3  # of the search over an action's parts; a fourth very seldom changes anything
_NONE_YET = -1
_Sums = tuple[float, float, float, float]  # over outcomes: q, t, the change of w, and its size


def maximize(
    features: Features, coefficients: Floats, discount: float | None, states: Ints
) -> tuple[Ints, Floats]:
    """The greedy action of each state, and its Delta."""
    model = features.model
    actions, delta = blank_actions(model, len(states)), np.empty(len(states))
    if (layout := features.layout) is not None and features.is_compiled:
        states, decay = np.require(states, np.int64, ["C", "W"]), decay_of(discount)

        def prepare() -> tuple[Dynamics, ValueFunction, Floats]:
            dynamics = dynamics_of(model, for_planning=True)
            return dynamics, value_function(layout, coefficients), np.empty(len(dynamics.mask))

        def work(own: tuple[Dynamics, ValueFunction, Floats], block: slice) -> None:
            _maximize_all(*own, states[block], decay, as_rows(actions[block]), delta[block])

        in_blocks(model, len(states), prepare, work)
        return actions, delta
    for block in (slice(first, first + _BLOCK) for first in range(0, len(states), _BLOCK)):
        index = StateIndex(model.low, model.high, states[block])
        numbers = index.find(states[block])
        rows = expand(model, index, discount, limit=len(index))
        best = greedy(rows, features.values(rows.states, coefficients))
        actions[block], delta[block] = rows.actions[best.pairs[numbers]], best.delta[numbers]
    return actions, delta


@inline
def change_of_event(dynamics: Dynamics, w: ValueFunction, event: int) -> float:
    move = dynamics.moves[event]
    return change_under(w, move[FIRST], move[FIRST_CHANGE], move[SECOND], move[SECOND_CHANGE])


@inline
def _ends_episode(dynamics: Dynamics, state: Ints, event: int) -> bool:
    copy_state(state, dynamics.next_states[0])
    apply_event(dynamics, event, dynamics.next_states[0])
    return is_terminal(dynamics, dynamics.next_states[0])


@kernel
def score_choices(
    dynamics: Dynamics, w: ValueFunction, state: Ints, events: int, decay: float, scores: Floats
) -> tuple[float, float]:
    """Score the legal choices of a surveyed state. Return the base, and the size of the terms."""
    here = set_anchor(w, state)
    base = 0.0 if decay <= 0.0 else -here
    magnitude = 0.0
    if dynamics.events_address != 0:
        scale = 1.0 if decay <= 0.0 else 1.0 / decay
        for slot in range(len(scores)):
            scores[slot] = 0.0
        for event in range(events):
            slot, rate = dynamics.moves[event, SLOT], dynamics.rates[event, EVENT_RATE]
            if slot == NEVER:
                continue
            score = dynamics.rates[event, EVENT_REWARD_RATE]
            if rate != 0.0:
                ends = decay == TOTAL and _ends_episode(dynamics, state, event)
                score += rate * (-here if ends else change_of_event(dynamics, w, event))
            magnitude += scale * rate * abs(here)
            if slot == ALWAYS:
                base += scale * score
            else:
                scores[slot] += scale * score
        return base, magnitude
    return base, _score_actions(dynamics, w, state, decay, here, scores)


@kernel
def _score_actions(
    dynamics: Dynamics, w: ValueFunction, state: Ints, decay: float, here: float, scores: Floats
) -> float:
    """For one station without events. Return the size of the terms of the best score."""
    highest, magnitude, first = -math.inf, 0.0, (0.0, 0.0, 0.0, 0.0)
    kept, sloped = _NONE_YET, UNLIKE  # how many outcomes are kept, and the axis of w.slopes
    for action in range(len(scores)):
        if dynamics.mask[action] == 0:
            continue
        count = outcomes_for(w, dynamics, state, action, 0)
        axis, pays_other = only_difference(w, dynamics, count) if count == kept else (UNLIKE, False)
        if axis == UNLIKE:  # and then later actions are not compared either
            sums = first = _sum_outcomes(dynamics, w, count, decay, here)
            kept = count * (kept == _NONE_YET and keep_outcomes(w, dynamics, count, decay))
        else:
            if axis != sloped:
                find_slopes(w, dynamics, count, decay, axis)
            rise, sloped = expected_rise(w, axis, dynamics.next_states[0, axis]), axis
            reward = expected_reward(dynamics, count, decay) if pays_other else first[0]
            sums = (reward, first[1], first[2] + rise, first[3] + abs(rise))
        scores[action], size = _score(sums, decay, here)
        if scores[action] > highest:  # a vast penalty on one action must not blur the others
            highest, magnitude = scores[action], size
    return magnitude


@kernel
def score_action(
    dynamics: Dynamics, w: ValueFunction, state: Ints, action: int, decay: float, here: float
) -> tuple[float, float]:
    """The score of an action of a model without events, and the size of its terms."""
    count = outcomes_for(w, dynamics, state, action, 0)
    return _score(_sum_outcomes(dynamics, w, count, decay, here), decay, here)


@kernel
def _sum_outcomes(
    dynamics: Dynamics, w: ValueFunction, count: int, decay: float, here: float
) -> _Sums:
    targets = dynamics.next_states
    axis, sums = axis_of_line(w, targets, count), (0.0, 0.0, 0.0, 0.0)
    for row in range(count):
        if dynamics.numbers[row, PROBABILITY] == 0.0:
            continue
        rise = value_at(w, targets[row]) - here
        sums = _add_outcome(sums, dynamics, row, decay, rise, here)
        if axis != NO_LINE:
            offset = rise - start_line(w, axis)
            for later in range(np.uint64(row + 1), np.uint64(count)):
                if dynamics.numbers[later, PROBABILITY] != 0.0:
                    rise = offset + along_line(w, axis, targets[later, np.uint64(axis)])
                    sums = _add_outcome(sums, dynamics, later, decay, rise, here)
            break
    return sums


@inline
def _score(sums: _Sums, decay: float, here: float) -> tuple[float, float]:
    reward, time, drift, size = sums
    size += abs(reward) + (0.0 if decay == 0.0 else time * abs(here))
    if decay == TOTAL:  # t may be 0, so nothing is divided by it
        return reward - time * here + drift, size
    return (reward + drift) / time, size / time


@inline
def _add_outcome(
    sums: _Sums, dynamics: Dynamics, row: int, decay: float, rise: float, here: float
) -> _Sums:
    (reward, time, drift, size), probability = sums, dynamics.numbers[row, PROBABILITY]
    earned, lasted, kept = expected_stay(dynamics, row, decay)
    change = probability * kept * rise
    size += abs(change) + probability * kept * abs(here) if change != 0.0 else 0.0
    return reward + probability * earned, time + probability * lasted, drift + change, size


@kernel
def greedy_action(
    dynamics: Dynamics, w: ValueFunction, state: Ints, events: int, decay: float, scores: Floats
) -> tuple[int, float]:
    """The best action of a surveyed state, and its Delta."""
    if dynamics.events_address != 0 or (len(dynamics.parts) == 1 and dynamics.strides[0] == 1):
        base, magnitude = score_choices(dynamics, w, state, events, decay, scores)
        action, total = best_action(dynamics, scores, magnitude)
        return action, base + total
    here, action = set_anchor(w, state), first_legal(dynamics)
    best, _ = score_action(dynamics, w, state, action, decay, here)
    if dynamics.action_count > MOST_JOINT_ACTIONS:
        best = _search_parts(dynamics, w, state, decay, here, best, scores)
        action = action_of_parts(dynamics)
    else:
        for rival in range(action + 1, dynamics.action_count):
            if mark_choices(dynamics, rival):
                score, size = score_action(dynamics, w, state, rival, decay, here)
                action, best = (rival, score) if beats(score, best, size) else (action, best)
    return action, best - (here if decay > 0.0 else 0.0)


@inline
def _search_parts(
    dynamics: Dynamics,
    w: ValueFunction,
    state: Ints,
    decay: float,
    here: float,
    best: float,
    scores: Floats,
) -> float:
    """Improve `dynamics.parts`: score every change of one, and then make them from the best down.

    That order lets the parts that gain most have what they share, such as a crew or a budget. A
    part on a fine grid goes by strides, which are then halved around the best.
    """
    parts, slots = dynamics.parts, dynamics.first_slots
    for _ in range(_MOST_PASSES):
        first = best
        for slot in range(len(scores)):
            scores[slot] = -math.inf
        for station in range(len(parts)):
            held = parts[station]
            for choice in range(0, count_choices(dynamics, station), dynamics.strides[station]):
                score = _try_choice(dynamics, w, state, decay, here, best, station, choice)
                if parts[station] != held:
                    scores[slots[station] + choice], parts[station] = score, held
        while scores[scores.argmax()] > -math.inf:
            slot = int(scores.argmax())
            station, scores[slot] = int(np.searchsorted(slots, slot, "right")) - 1, -math.inf
            best = _try_choice(
                dynamics, w, state, decay, here, best, station, slot - slots[station]
            )
        for station in range(len(parts)):
            stride = dynamics.strides[station]
            while stride > 1:
                stride, held = (stride + 1) // 2, parts[station]
                for choice in (held - stride, held + stride):
                    best = _try_choice(dynamics, w, state, decay, here, best, station, choice)
        if best == first or len(parts) == 1:
            break
    return best


@kernel
def _try_choice(
    dynamics: Dynamics,
    w: ValueFunction,
    state: Ints,
    decay: float,
    here: float,
    best: float,
    station: int,
    choice: int,
) -> float:
    """Change one of `dynamics.parts` if that is legal and beats `best`. Return the better score."""
    held = dynamics.parts[station]
    if choice != held and 0 <= choice < count_choices(dynamics, station):
        dynamics.parts[station] = choice
        if mark_choices(dynamics, IN_PARTS):
            score, size = score_action(dynamics, w, state, IN_PARTS, decay, here)
            if beats(score, best, size):
                return score
        dynamics.parts[station] = held
    return best


@inline
def best_action(dynamics: Dynamics, scores: Floats, magnitude: float) -> tuple[int, float]:
    """Each station's first best legal choice, as one action, and the sum of their scores."""
    action, total = 0, 0.0
    for station in range(len(dynamics.first_slots) - 1):
        first, last = dynamics.first_slots[station], dynamics.first_slots[station + 1]
        choice, best = 0, -math.inf
        for slot in range(first, last):
            if dynamics.mask[slot] != 0 and (
                best == -math.inf or beats(scores[slot], best, magnitude + abs(scores[slot]))
            ):
                choice, best = slot - first, scores[slot]
        action = action * (last - first) + choice
        total += best
    return action, total


@kernel
def _maximize_all(
    dynamics: Dynamics,
    w: ValueFunction,
    scores: Floats,
    states: Ints,
    decay: float,
    actions: Ints,
    delta: Floats,
) -> None:
    for row in range(len(states)):
        events = survey(dynamics, states[row])
        action, delta[row] = greedy_action(dynamics, w, states[row], events, decay, scores)
        store_action(dynamics, action, actions[row])
