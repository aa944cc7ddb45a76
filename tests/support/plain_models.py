"""Small problems in each way that a user can write one, and independent solvers for them."""

import itertools

import numpy as np
from scipy import integrate, stats

from sojourn.envs import (
    CompiledModel,
    CompiledStationModel,
    Event,
    Model,
    Outcome,
    StationModel,
    TransitionTable,
    set_event,
    set_outcome,
)


class Workshop(Model):
    """Fixed, exponential and gamma times that depend on the outcome, with lumps and rates."""

    def __init__(self):
        super().__init__(high=[2], n_actions=3, action_names=["run", "tune", "replace"])

    def actions(self, state):
        return [[0], [0, 1, 2], [2]][state[0]]

    def outcomes(self, state, action):
        (wear,) = state
        if action == 0:
            return [
                Outcome(0.7, (wear,), 1.0, 3.0 - 2 * wear, time=2.0, time_cv=0.5),
                Outcome(0.3, (wear + 1,), -1.0, 2.0, time=0.5, time_cv=1.0),
            ]
        if action == 1:
            return [Outcome(0.6, (0,), -1.0, time=0.7), Outcome(0.4, (1,), -1.5, time=0.0)]
        return [Outcome(1.0, (0,), -4.0, -0.5, time=3.0, time_cv=1.5)]


class Walk(Model):
    def __init__(self, size=3):
        super().__init__(high=[size], n_actions=2)

    def actions(self, state):
        return [0, 1] if state[0] else [0]

    def outcomes(self, state, action):
        (x,) = state
        yield Outcome(0.4, (min(x + 1, self.high[0]),), -action, -x, time=1 + action)
        yield Outcome(0.6, (x - action,), -action, -x, time=0.5, time_cv=1.0)


class CompiledWalk(CompiledModel):
    def __init__(self, size=3, stay=0.6, overshoot=0):
        super().__init__(parameters=[size + overshoot, stay], high=[size], n_actions=2)

    @staticmethod
    def write_actions(parameters, state, mask):
        mask[0] = 1
        mask[1] = state[0] > 0

    @staticmethod
    def write_outcomes(parameters, state, action, next_states, numbers):
        x = state[0]
        next_states[0, 0] = min(x + 1, int(parameters[0]))
        set_outcome(numbers, 0, 0.4, -action, -x, 1 + action, 0.0)
        next_states[1, 0] = x - action
        set_outcome(numbers, 1, parameters[1], -action, -x, 0.5, 1.0)
        return 2


class TwoQueues(StationModel):
    """Two separate M/M/1/K queues, each served at rate 2 or, at a cost of 1, at rate 3."""

    def __init__(self, size=3):
        super().__init__(choices=[2, 2], high=[size, size], costs=True)

    def events(self, state):
        for queue, jobs in enumerate(state):
            yield Event(1.0, {queue: int(jobs < self.high[queue])}, reward_rate=-jobs)
            if jobs:
                yield Event(2.0, {queue: -1}, queue, 0)
                yield Event(3.0, {queue: -1}, queue, 1, reward_rate=-1.0)


class CompiledTwoQueues(CompiledStationModel):
    def __init__(self, size=3, overshoot=0, stray=0):
        super().__init__(
            parameters=[size + overshoot, stray], choices=[2, 2], high=[size, size], costs=True
        )

    @staticmethod
    def write_events(parameters, state, moves, rates):
        for queue in range(2):
            jobs, row, axis = state[queue], 3 * queue, queue + int(parameters[1])
            set_event(moves, rates, row, -1, 1.0, -jobs, axis, int(jobs < parameters[0]))
            for speed in range(2):
                slot = 2 * queue + speed if jobs else -2
                set_event(moves, rates, row + 1 + speed, slot, 2.0 + speed, -speed, queue, -1)
        return 6


def unequal_stays():
    """One state. Action 0 pays 1 and takes 1; action 1 pays 3 and takes 5."""
    return TransitionTable.from_arrays(np.ones((2, 1, 1)), [[1, 3]], times=[[1, 5]])


def integrated_stay(outcome, discount):
    """E[discounted reward] and E[discount^time] of one outcome, by numerical integration."""
    _, _, lump, rate, mean, cv = outcome
    if cv == 0:
        running, kept = integrate.quad(lambda t: discount**t, 0, mean)[0], discount**mean
    else:
        law = stats.gamma(cv**-2, scale=mean * cv**2)
        running = integrate.quad(lambda t: discount**t * law.sf(t), 0, np.inf)[0]
        kept = integrate.quad(lambda u: discount ** law.ppf(u), 0, 1)[0]
    return lump + rate * running, kept


def dense_pairs(model, discount):
    """{(state, action): (q, T, row of P or H)} for a model whose states fill its box."""
    states = list(itertools.product(*(range(high + 1) for high in model.high)))
    pairs = {}
    for number, state in enumerate(states):
        for action in model.actions(state):
            reward, time, row = 0.0, 0.0, np.zeros(len(states))
            for each in model.outcomes(state, action):
                earned, kept = each.reward + each.reward_rate * each.time, 1.0
                if discount is not None:
                    earned, kept = integrated_stay(each, discount)
                reward += each.probability * earned
                time += each.probability * each.time
                row[states.index(tuple(each.next_state))] += each.probability * kept
            pairs[number, action] = reward, time, row
    return pairs


def best_by_enumeration(model, discount):
    """The optimal gain or values, from every deterministic policy of a unichain model."""
    pairs = dense_pairs(model, discount)
    by_state = [list(group) for _, group in itertools.groupby(pairs, key=lambda pair: pair[0])]
    results = []
    for policy in itertools.product(*by_state):
        rewards, times, moves = map(np.array, zip(*(pairs[pair] for pair in policy), strict=True))
        if discount is None:
            visits = np.linalg.matrix_power((moves + np.eye(len(moves))) / 2, 4096)[0]
            results.append(visits @ rewards / (visits @ times))
        else:
            results.append(np.linalg.solve(np.eye(len(moves)) - moves, rewards))
    return np.max(results, axis=0)


def textbook_value_iteration(P, n_states, n_actions, gamma):
    values = np.zeros(n_states)
    while True:
        scores = np.array(
            [
                [
                    sum(p * (r + gamma * values[s2] * (not done)) for p, s2, r, done in P[s][a])
                    for a in range(n_actions)
                ]
                for s in range(n_states)
            ]
        )
        if np.abs(scores.max(axis=1) - values).max() < 1e-11:
            return values, scores.argmax(axis=1)
        values = scores.max(axis=1)


def assert_same_table(one, other, rtol=1e-12):
    assert np.array_equal(one.state_vectors, other.state_vectors)
    assert np.array_equal(one.pair_states, other.pair_states)
    assert np.array_equal(one.pair_actions, other.pair_actions)
    assert np.allclose(one.start_distribution, other.start_distribution, rtol=rtol, atol=0)
    for discount in (None, 0.9):
        first, second = one.rows(discount), other.rows(discount)
        assert np.allclose(first.rewards, second.rewards, rtol=rtol, atol=1e-14)
        assert np.allclose(first.times, second.times, rtol=rtol, atol=0)
        assert abs(first.transitions - second.transitions).max() <= rtol


def labels_of(table):
    states = [table.state_label(vector) for vector in table.state_vectors.tolist()]
    return states, [table.action_label(action) for action in range(table.n_actions)]
