"""The maximization of (2.5) and (3.5), done for one state when it is needed.

Delta is a base plus one score per station: the score of the choice made there. An ordinary model
has one station, whose choices are its actions. Where an action has several parts but the model no
events, Delta is no such sum, so joint actions are scored whole: all of them, or by a local search.
"""

import math

import numpy as np

from sojourn.agents.bases.compiled import set_anchor, value_at
from sojourn.agents.bellman.step import TIE
from sojourn.agents.greedy import alike_actions
from sojourn.agents.greedy.alike_actions import UNLIKE
from sojourn.agents.greedy.backup import Backup, change_of_event, outcomes_for, weigh_outcomes
from sojourn.envs.engine.dynamics import (
    ALWAYS,
    EVENT_RATE,
    EVENT_REWARD_RATE,
    IN_PARTS,
    MOST_JOINT_ACTIONS,
    NEVER,
    SLOT,
    TOTAL,
    action_of_parts,
    compute_mask,
    count_choices,
    mark_choices,
    store_action,
)
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.engine.stepping import first_legal
from sojourn.envs.support.arrays import Floats, Ints

_MOST_PASSES = 3  # of the search over an action's parts; a fourth very seldom changes anything
_NONE_YET = -1
_Sums = tuple[float, float, float, float]  # over outcomes: q, t, the change of w, and its size


@kernel
def maximize_all(backup: Backup, states: Ints, actions: Ints, delta: Floats) -> None:
    for row in range(len(states)):
        events = compute_mask(backup.dynamics, states[row])
        action, delta[row] = greedy_action(backup, states[row], events)
        store_action(backup.dynamics, action, actions[row])


@kernel
def greedy_action(backup: Backup, state: Ints, events: int) -> tuple[int, float]:
    """The best action of the current state, and its Delta."""
    dynamics = backup.dynamics
    if dynamics.events_address != 0 or (len(dynamics.parts) == 1 and dynamics.strides[0] == 1):
        base, size = score_choices(backup, state, events)
        action, total = _best_choices(backup, size)
        return action, base + total
    here, action = set_anchor(backup.w, state), first_legal(dynamics)
    best = _improved(backup, state, action, here, -math.inf)
    if dynamics.action_count > MOST_JOINT_ACTIONS:
        best = _search_parts(backup, state, here, best)
        action = action_of_parts(dynamics)
    else:
        for rival in range(action + 1, dynamics.action_count):
            if mark_choices(dynamics, rival):
                score = _improved(backup, state, rival, here, best)
                action, best = rival if score > best else action, score
    return action, best - (here if backup.decay > 0.0 else 0.0)


@kernel
def score_choices(backup: Backup, state: Ints, events: int) -> tuple[float, float]:
    """Score the legal choices of the current state. Return the base, and the size of the terms."""
    dynamics, decay, scores = backup.dynamics, backup.decay, backup.scores
    here = set_anchor(backup.w, state)
    base = 0.0 if decay <= 0.0 else -here
    if dynamics.events_address == 0:
        return base, _score_actions(backup, state, here)
    scale, size = 1.0 if decay <= 0.0 else 1.0 / decay, 0.0
    for slot in range(len(scores)):
        scores[slot] = 0.0
    for event in range(events):
        slot, rate = dynamics.moves[event, SLOT], dynamics.rates[event, EVENT_RATE]
        if slot == NEVER:
            continue
        score = dynamics.rates[event, EVENT_REWARD_RATE]
        if rate != 0.0:
            score += rate * change_of_event(backup, state, event, here)
        size += scale * rate * abs(here)
        if slot == ALWAYS:
            base += scale * score
        else:
            scores[slot] += scale * score
    return base, size


@kernel
def _score_actions(backup: Backup, state: Ints, here: float) -> float:
    """For one station without events. Return the size of the terms of the best score."""
    highest, best_size, first = -math.inf, 0.0, (0.0, 0.0, 0.0, 0.0)
    kept, sloped = _NONE_YET, UNLIKE  # how many outcomes are kept, and the axis of their slopes
    for action in range(len(backup.scores)):
        if backup.dynamics.mask[action] == 0:
            continue
        count, axis, pays_other = outcomes_for(backup, state, action, 0), UNLIKE, False
        if count == kept:
            axis, pays_other = alike_actions.only_difference(backup, count)
        if axis == UNLIKE:  # and then later actions are not compared either
            sums = first = _sum_outcomes(backup, count, here)
            kept = count * (kept == _NONE_YET and alike_actions.keep_outcomes(backup, count))
        else:
            if axis != sloped:
                alike_actions.find_slopes(backup, count, axis)
            rise, sloped = alike_actions.expected_rise(backup, axis), axis
            reward = weigh_outcomes(backup, count)[0] if pays_other else first[0]
            sums = (reward, first[1], first[2] + rise, first[3] + abs(rise))
        backup.scores[action], size = _score(sums, backup.decay, here)
        if backup.scores[action] > highest:  # a vast penalty on one action must not blur the others
            highest, best_size = backup.scores[action], size
    return best_size


@kernel
def _sum_outcomes(backup: Backup, count: int, here: float) -> _Sums:
    reward, time = weigh_outcomes(backup, count)
    drift = size = 0.0
    for row in range(np.uint64(count)):
        weight = backup.weights[row]
        if weight != 0.0:
            rise = value_at(backup.w, backup.dynamics.next_states[row]) - here
            drift += weight * rise
            size += weight * (abs(rise) + abs(here)) if rise != 0.0 else 0.0
    return reward, time, drift, size


@inline
def _score(sums: _Sums, decay: float, here: float) -> tuple[float, float]:
    reward, time, drift, size = sums
    size += abs(reward) + (0.0 if decay == 0.0 else time * abs(here))
    if decay == TOTAL:  # t may be 0, so nothing is divided by it
        return reward - time * here + drift, size
    return (reward + drift) / time, size / time


@inline
def _best_choices(backup: Backup, size: float) -> tuple[int, float]:
    """Each station's first best legal choice, as one action, and the sum of their scores."""
    dynamics, scores, action, total = backup.dynamics, backup.scores, 0, 0.0
    for station in range(len(dynamics.first_slots) - 1):
        first, last = dynamics.first_slots[station], dynamics.first_slots[station + 1]
        choice, best = 0, -math.inf
        for slot in range(first, last):
            if dynamics.mask[slot] != 0 and _beats(scores[slot], best, size + abs(scores[slot])):
                choice, best = slot - first, scores[slot]
        action = action * (last - first) + choice
        total += best
    return action, total


@inline
def _beats(score: float, best: float, size: float) -> bool:
    return best == -math.inf or score > best + TIE * size


@kernel
def _improved(backup: Backup, state: Ints, action: int, here: float, best: float) -> float:
    """The score of a legal joint action if it beats `best`, or else `best`."""
    sums = _sum_outcomes(backup, outcomes_for(backup, state, action, 0), here)
    score, size = _score(sums, backup.decay, here)
    return score if _beats(score, best, size) else best


@inline
def _search_parts(backup: Backup, state: Ints, here: float, best: float) -> float:
    """Improve `dynamics.parts`: score every change of one, and then make them from the best down.

    That order lets the parts that gain most have what they share, such as a crew or a budget. A
    part on a fine grid goes by strides, which are then halved around the best.
    """
    dynamics, scores = backup.dynamics, backup.scores
    parts, slots = dynamics.parts, dynamics.first_slots
    for _ in range(_MOST_PASSES):
        first = best
        for slot in range(len(scores)):
            scores[slot] = -math.inf
        for station in range(len(parts)):
            held = parts[station]
            for choice in range(0, count_choices(dynamics, station), dynamics.strides[station]):
                score = _try_choice(backup, state, here, best, station, choice)
                if parts[station] != held:
                    scores[slots[station] + choice], parts[station] = score, held
        while scores[scores.argmax()] > -math.inf:
            slot = int(scores.argmax())
            station, scores[slot] = int(np.searchsorted(slots, slot, "right")) - 1, -math.inf
            best = _try_choice(backup, state, here, best, station, slot - slots[station])
        for station in range(len(parts)):
            stride = dynamics.strides[station]
            while stride > 1:
                stride, held = (stride + 1) // 2, parts[station]
                for choice in (held - stride, held + stride):
                    best = _try_choice(backup, state, here, best, station, choice)
        if best == first or len(parts) == 1:
            break
    return best


@inline
def _try_choice(
    backup: Backup, state: Ints, here: float, best: float, station: int, choice: int
) -> float:
    """Change one of `dynamics.parts` if that is legal and beats `best`. Return the better score."""
    parts, held = backup.dynamics.parts, backup.dynamics.parts[station]
    if choice == held or not 0 <= choice < count_choices(backup.dynamics, station):
        return best
    parts[station], score = choice, best
    if mark_choices(backup.dynamics, IN_PARTS):
        score = _improved(backup, state, IN_PARTS, here, best)
    parts[station] = choice if score > best else held
    return score
