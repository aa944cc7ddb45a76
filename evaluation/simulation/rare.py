"""Looking in a model for what matters to an estimate, but is too rare for the run to show.

No test of the rewards that came can reveal a failure that never did. The model lists it, though,
among the outcomes of the states that the run visited, and of those near them.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sojourn.agents.racing.statistics import half_width, is_flat
from sojourn.envs.engine.dynamics import PROBABILITY, REWARD, REWARD_RATE, TIME
from sojourn.envs.engine.indexing import StateIndex
from sojourn.envs.engine.policy import decide
from sojourn.envs.engine.process import dynamics_of, is_exact
from sojourn.envs.engine.stepping import outcomes_of
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError
from sojourn.envs.tables.expanding import expand
from sojourn.envs.tables.exploring import rows_of
from sojourn.envs.tables.rows import Rows
from sojourn.evaluation.simulation.plan import Plan

_STATES, _OUTCOMES = 32, 512  # the most that are looked at
_SELDOM = 5  # times in a run; an interval that rests on fewer is not to be trusted
_UNLIKELY = 0.2  # a likelier outcome is rare only as its state is
_NEAR_DEPTH, _NEAR_STATES = 30, 600  # how far what follows an outcome is traced
_TRACED = 1e-4  # of the steps; a commoner outcome is worth only the stay that it leads to
_LEAK = 1e-14  # so that a class with no way back is worth a vast sum, and not a singular matrix
_SEARCH_DEPTH, _SEARCH_STATES = 300, 5000


class _Outcomes(NamedTuple):
    counts: Floats  # how often the run should meet each
    next_states: Ints
    deviations: Floats  # q - a0 t, less the mean of that over the outcomes of the pair
    kept: Floats  # the weight of the next state; 0 if it is the same one


def overlooks_something(
    policy: StatePolicy, plan: Plan, visited: Ints, batches: Floats, length: float
) -> bool:
    """`visited` is a sample of the run's states, and `length` its time or its episodes."""
    if not is_exact(policy.model) or not len(visited):
        return False
    with suppress(SojournError):  # a policy need not be defined where the run never went
        effect = _effect_of_rare_outcomes(policy, plan, visited, float(batches.mean()), length)
        if abs(effect) > half_width(batches) / 2 + 1e-9 * abs(batches.mean()):
            return True
        return is_flat(batches) and _reaches_other_rewards(policy, plan.discount, visited)
    return False


def _effect_of_rare_outcomes(
    policy: StatePolicy, plan: Plan, visited: Ints, mean: float, length: float
) -> float:
    """What the weightiest outcomes add to the estimate, if together they seldom come.

    An outcome is worth its own reward, and what follows until the run is back in a busy state.
    """
    model, discount = policy.model, plan.discount
    beginnings = plan.replications if discount is None else length
    states, met = np.unique(visited, axis=0, return_counts=True)
    busiest = np.argsort(-met, kind="stable")[:_STATES]
    states, visits = states[busiest], met[busiest] * plan.steps / len(visited)
    if discount is not None and discount < 1:  # a step counts only by its weight in the episode
        fading = rows_of(model, states, discount, _actions(policy, states)).times
        length = max(plan.steps * float(np.average(fading, weights=visits)), length)
    if not (states == model.start).all(axis=1).any():
        states = np.vstack([states, model.start])
        visits = np.r_[visits, beginnings * model.start_probabilities.max()]
    found = _unlikely_outcomes(policy, states, visits, discount, mean)
    odd = model.start_probabilities < _UNLIKELY
    starts = beginnings * model.start_probabilities[odd]
    found.append(_Outcomes(starts, model.start_states[odd], 0 * starts, np.ones(len(starts))))
    if not any(len(each.counts) for each in found):
        return 0.0
    index = StateIndex(model.low, model.high, states)
    index.add(_rarest(found).next_states)
    rows = _surroundings(policy, index, discount)
    single, stays, passes = _excursions(rows, visits, mean)
    # A failure may come from a state that is itself met too seldom to be among the busiest.
    more = np.argsort(-np.abs(stays) * passes * (passes >= _SELDOM))[:_STATES]
    more = more[passes[more] >= _SELDOM]
    if len(more):
        passed = np.minimum(passes[more], plan.steps)
        found += _unlikely_outcomes(policy, index.states[more], passed, discount, mean)
    counts, next_states, deviations, kept = _rarest(found)
    places = index.find(next_states)
    is_known = (places >= 0) & (places < rows.count)
    places = places * is_known
    # In a short run even ordinary outcomes seldom come, and what follows them is its usual noise.
    ahead = np.where(counts < _TRACED * plan.steps, stays[places], single[places])
    worth = deviations + kept * is_known * ahead
    order = np.argsort(-np.abs(worth))
    weightiest = order[np.cumsum(counts[order]) < _SELDOM]
    return float(counts[weightiest] @ worth[weightiest] / length)


def _rarest(found: list[_Outcomes]) -> _Outcomes:
    every = _Outcomes(*map(np.concatenate, zip(*found, strict=True)))
    rare = np.flatnonzero((every.counts > 0) & (every.counts < _SELDOM))
    rare = rare[np.argsort(-every.counts[rare] * (1 + np.abs(every.deviations[rare])))[:_OUTCOMES]]
    return _Outcomes._make(each[rare] for each in every)


def _surroundings(policy: StatePolicy, index: StateIndex, discount: float | None) -> Rows:
    """The policy's rows for the states of `index`, and for as many beyond as are cheap to list."""
    actions = _actions(policy, index.states)
    for _ in range(_NEAR_DEPTH):
        rows = expand(policy.model, index, discount, limit=len(actions), policy=actions)
        if not len(actions) < len(index) <= _NEAR_STATES:
            break
        try:
            actions = np.r_[actions, _actions(policy, index.states[len(actions) :])]
        except SojournError:
            break
    return rows


def _excursions(rows: Rows, visits: Floats, mean: float) -> tuple[Floats, Floats, Floats]:
    """For each state, the sum of q - a0 t over its stay and until a busy one comes, and its visits.

    The busy states are the first, which have `visits`. One of them is worth only its own stay.
    """
    busy, moves = len(visits), rows.transitions[:, : rows.count]
    excess = rows.rewards - mean * rows.times
    single = excess / np.maximum(1 - moves.diagonal(), _LEAK)
    stays, passes = single.copy(), np.zeros(rows.count)
    if busy < rows.count:
        beyond = splu(((1 + _LEAK) * sparse.eye(rows.count - busy) - moves[busy:, busy:]).tocsc())
        stays[busy:] = beyond.solve(excess[busy:])
        passes[busy:] = beyond.solve(visits @ moves[:busy, busy:], "T")
    return single, stays, passes


def _unlikely_outcomes(
    policy: StatePolicy, states: Ints, visits: Floats, discount: float | None, mean: float
) -> list[_Outcomes]:
    dynamics, found = dynamics_of(policy.model), []
    for state, action, met in zip(states, _actions(policy, states), visits, strict=True):
        count = outcomes_of(dynamics, state, action)
        numbers, targets = dynamics.numbers[:count], dynamics.next_states[:count]
        chances, times = numbers[:, PROBABILITY], numbers[:, TIME]
        kept = np.ones(count) if discount is None else discount**times
        if policy.model.terminal_state is not None:
            kept[(targets == policy.model.terminal_state).all(axis=1)] = 0
        net = numbers[:, REWARD] + numbers[:, REWARD_RATE] * times
        net -= mean * (times if discount is None else 1 - kept)
        kept[(targets == state).all(axis=1)] = 0
        odd = chances < _UNLIKELY
        found.append(
            _Outcomes(met * chances[odd], targets[odd], (net - chances @ net)[odd], kept[odd])
        )
    return found


def _reaches_other_rewards(policy: StatePolicy, discount: float | None, visited: Ints) -> bool:
    """Whether chance can lead from the visited states to a reward beyond all of theirs."""
    model = policy.model
    seen = StateIndex(model.low, model.high, np.unique(visited, axis=0))
    done, paid, has_chance = 0, list[Floats](), False
    while done < min(len(seen), _SEARCH_STATES) and len(paid) < _SEARCH_DEPTH:
        frontier, done = StateIndex(model.low, model.high, seen.states[done:]), len(seen)
        actions = _actions(policy, frontier.states)
        rows = expand(model, frontier, discount, limit=len(actions), policy=actions)
        seen.add(frontier.states)
        paid.append(rows.rewards / rows.times if discount is None else rows.rewards)
        has_chance |= bool((np.diff(rows.transitions.indptr) > 1).any())
        every = np.concatenate(paid)
        if has_chance and np.ptp(every) > np.ptp(paid[0]) + 1e-9 * np.abs(every).max():
            return True
    return False


def _actions(policy: StatePolicy, states: Ints) -> Ints:
    try:
        return decide(policy, states)
    except Exception as error:  # the user's own code
        raise SojournError("The policy fails in a state that the run never met.") from error
