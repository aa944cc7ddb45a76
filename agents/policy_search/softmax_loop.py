"""The compiled rollout of a soft-max policy, and the policy gradient along it.

The policy gives each choice a chance in proportion to exp(score / temperature). A second w, the
critic, gives each step a residual with the model's exact expectation in it. A choice's advantage
is the fading sum of the residuals that follow it.

A station model draws no choices: each event runs at its rate times the chance of its choice. A
station then adds noise to the gradient only when one of its own events occurs.
"""

import math
from typing import NamedTuple

import numpy as np

from sojourn.agents.greedy.backup import Backup, outcomes_for, weigh_outcomes
from sojourn.agents.greedy.decide import score_choices
from sojourn.agents.policy_search.gradients import add_gradient, collect
from sojourn.envs.engine.draws import uniform
from sojourn.envs.engine.dynamics import (
    ALWAYS,
    EVENT_RATE,
    SLOT,
    TOTAL,
    apply_event,
    compute_mask,
    copy_state,
    expected_stay,
    list_for_draw,
)
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.engine.stepping import draw_outcome, restart
from sojourn.envs.support.arrays import Floats, Ints, Streams

_LEAST_LOGIT = math.log(2e-3)  # a smaller chance, beside the greatest, counts as none


class ActorCritic(NamedTuple):
    """Each thread needs its own."""

    actor: Backup
    critic: Backup  # with the actor's dynamics
    temperature: float
    trace: float  # lambda
    a0: float  # the latest estimate, as a baseline
    start_states: Ints
    start_thresholds: Floats
    pairs: Floats  # scratch, for `add_gradient`


class Trajectory(NamedTuple):
    """One row per step. A step's gradient in each slot's score is `now + later * advantage`."""

    states: Ints
    chances: Floats
    taken: Floats  # the chances again, or for an ordinary model the action that was drawn
    deltas: Floats  # of the critic
    times: Floats  # t
    now: Floats
    later: Floats
    goes_on: Floats  # 0 where a discounted episode ends

    @classmethod
    def with_room(cls, steps: int, coordinates: int, slots: int) -> "Trajectory":
        chances, taken, now, later = np.empty((4, steps, slots))
        deltas, times, goes_on = np.empty((3, steps))
        states = np.empty((steps, coordinates), np.int64)
        return cls(states, chances, taken, deltas, times, now, later, goes_on)


@inline
def _softmax(actor: Backup, state: Ints, temperature: float, chances: Floats) -> int:
    """Compute the state's mask and fill its `chances`. Return the number of events."""
    dynamics, scores, events = actor.dynamics, actor.scores, compute_mask(actor.dynamics, state)
    score_choices(actor, state, events)
    for station in range(len(dynamics.first_slots) - 1):
        slots = range(dynamics.first_slots[station], dynamics.first_slots[station + 1])
        top, total = -math.inf, 0.0
        for slot in slots:
            if dynamics.mask[slot] != 0:
                top = max(top, scores[slot])
        for slot in slots:
            logit = (scores[slot] - top) / temperature if dynamics.mask[slot] != 0 else -math.inf
            chances[slot] = 1.0 if logit == 0 else math.exp(logit) if logit > _LEAST_LOGIT else 0.0
            total += chances[slot]
        for slot in slots:
            chances[slot] /= total
    return events


@kernel
def fill_chances(policy: tuple[Backup, float], states: Ints, chances: Floats) -> None:
    actor, temperature = policy
    for row in range(len(states)):
        _softmax(actor, states[row], temperature, chances[row])


@kernel
def roll_out(
    run: ActorCritic, state: Ints, streams: Streams, trajectory: Trajectory, gradient: Floats
) -> None:
    """Fill the trajectory from `state`, and add the gradient along it to `gradient`."""
    for step in range(len(trajectory.times)):
        copy_state(state, trajectory.states[step])
        events = _softmax(run.actor, state, run.temperature, trajectory.chances[step])
        if run.actor.dynamics.events_address != 0:
            trajectory.goes_on[step] = _share_events(run, state, events, streams, trajectory, step)
        else:
            trajectory.goes_on[step] = _draw_action(run, state, streams, trajectory, step)
        if not trajectory.goes_on[step]:
            restart(run.start_states, run.start_thresholds, uniform(streams, 0), state)
    advantage, weights = 0.0, run.actor.scores
    for step in range(len(trajectory.times) - 1, -1, -1):
        advantage *= trajectory.goes_on[step]
        for slot in range(len(weights)):
            weights[slot] = trajectory.now[step, slot] + trajectory.later[step, slot] * advantage
        if weights.any():
            add_gradient(run.actor, trajectory.states[step], weights, 0.0, run.pairs, gradient)
        residual = trajectory.times[step] * (trajectory.deltas[step] - run.a0)
        advantage = residual + run.trace * advantage
    collect(run.actor.w, run.pairs, gradient)


@inline
def _draw_action(
    run: ActorCritic, state: Ints, streams: Streams, trajectory: Trajectory, step: int
) -> bool:
    critic, dynamics, scores = run.critic, run.critic.dynamics, run.critic.scores
    chances, draw, action = trajectory.chances[step], uniform(streams, 0), 0
    for slot in range(len(chances)):
        dynamics.mask[slot] = chances[slot] > 0.0  # the critic need not score the others
        if chances[slot] > 0.0 and draw >= 0.0:
            action, draw = slot, draw - chances[slot]
    base, _ = score_choices(critic, state, 0)
    count, mean = outcomes_for(critic, state, action, 0), 0.0
    time = 1.0 if critic.decay == TOTAL else weigh_outcomes(critic, count)[1]
    for slot in range(len(chances)):
        mean += chances[slot] * scores[slot] if chances[slot] > 0.0 else 0.0
    trajectory.deltas[step], trajectory.times[step] = base + scores[action], time
    # The residual of the mean choice is a baseline that does not depend on the draw.
    residual = time * (trajectory.deltas[step] - run.a0)
    if step:
        residual -= trajectory.times[step - 1] * (base + mean - run.a0)
    for slot in range(len(chances)):
        trajectory.taken[step, slot] = slot == action
        trajectory.now[step, slot] = ((slot == action) - chances[slot]) * residual
        trajectory.later[step, slot] = ((slot == action) - chances[slot]) * run.trace
    draw = uniform(streams, 0)
    if dynamics.draws_address != 0:  # what was listed may be only scenarios
        count = list_for_draw(dynamics, state, action, 0, draw)
    drawn = draw_outcome(dynamics, count, draw)
    copy_state(dynamics.next_states[drawn], state)
    return uniform(streams, 0) < expected_stay(dynamics, drawn, critic.decay)[2]


@inline
def _share_events(
    run: ActorCritic, state: Ints, events: int, streams: Streams, trajectory: Trajectory, step: int
) -> bool:
    dynamics, decay, chances = run.critic.dynamics, run.critic.decay, trajectory.chances[step]
    scores, rates = run.critic.scores, run.actor.scores  # the actor is done with its own
    delta, total = score_choices(run.critic, state, events)[0], decay
    for slot in range(len(chances)):
        trajectory.taken[step, slot], rates[slot] = chances[slot], 0.0
        delta += chances[slot] * scores[slot]
    for event in range(events):
        slot = dynamics.moves[event, SLOT]
        if slot >= 0:
            rates[slot] += dynamics.rates[event, EVENT_RATE]
        dynamics.rates[event, EVENT_RATE] *= chances[slot] if slot >= 0 else slot == ALWAYS
        total += dynamics.rates[event, EVENT_RATE]
    time = (decay or 1.0) / total
    trajectory.deltas[step], trajectory.times[step] = delta, time
    residual = time * (delta - run.a0)

    fired, draw = -1, uniform(streams, 0) * total - decay
    for event in range(events):
        if draw >= 0.0 and dynamics.rates[event, EVENT_RATE] > 0.0:
            fired, draw = event, draw - dynamics.rates[event, EVENT_RATE]
    fired_slot = dynamics.moves[fired, SLOT] if fired >= 0 else ALWAYS
    for station in range(len(dynamics.first_slots) - 1):
        first, last = dynamics.first_slots[station], dynamics.first_slots[station + 1]
        mean_score = mean_rate = 0.0
        for slot in range(first, last):
            mean_score += chances[slot] * scores[slot]
            mean_rate += chances[slot] * rates[slot]
        for slot in range(first, last):
            # The gradient of the log-likelihood: of the event that came, less that of any coming.
            came = (slot == fired_slot) - chances[slot] if first <= fired_slot < last else 0.0
            coming = chances[slot] * (rates[slot] - mean_rate) / total
            direct = time * chances[slot] * (scores[slot] - mean_score)
            trajectory.now[step, slot] = direct - coming * residual
            trajectory.later[step, slot] = (came - coming) * run.trace
    if fired >= 0:
        apply_event(dynamics, fired, state)
    return fired >= 0
