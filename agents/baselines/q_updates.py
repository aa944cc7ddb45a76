"""The updates of tabular Q-learning for semi-Markov problems.

A stay from i to j under action k, which earns r over the (discounted) time t and leaves the weight
d for the future, has the error

    r - g t + d max Q(j, .) - Q(i, k).

It moves Q(i, k) and the gain g. In the long run d is 1, and this is differential Q-learning (Wan,
Naik and Sutton 2021). Under discounting it is the rule of Bradtke and Duff (1994), where g only
takes one constant out of every value, which would otherwise be slow to learn.
"""

from typing import NamedTuple

import numpy as np

from sojourn.agents.baselines.criterion import episode_length, episodic_discount, weigh_stay
from sojourn.envs.engine.draws import uniform
from sojourn.envs.engine.dynamics import (
    TOTAL,
    Dynamics,
    absorbs,
    compute_mask,
    is_terminal,
    mark_choices,
)
from sojourn.envs.engine.indexing import Lookup, number_of
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.engine.stepping import Stay, restart, take_step
from sojourn.envs.support.arrays import Floats, Ints, Streams
from sojourn.envs.support.errors import SojournError

ILLEGAL = -1.0  # in `visits`
ENDED = -1  # the row that follows an episode's end
_MOVES, _CHOICES = range(2)  # the random streams
_GAIN, _SPANS, _DURATIONS, _EPISODES = range(4)  # in `QTable.sums`


class QTable(NamedTuple):
    values: Floats  # (rows, actions)
    visits: Floats
    sums: Floats

    def resized(self, rows: int) -> "QTable":
        more = (0, max(rows - len(self.values), 0)), (0, 0)
        return QTable(np.pad(self.values[:rows], more), np.pad(self.visits[:rows], more), self.sums)


class QSettings(NamedTuple):
    decay: float
    is_episodic: bool
    horizon: float
    step_size_power: float
    gain_step_size: float
    first_epsilon: float
    last_epsilon: float
    exploring_steps: float
    episode_steps: int


class Episode(NamedTuple):
    """What one call of `learn_on_model` hands to the next."""

    starts: Ints
    cumulative_starts: Floats
    state: Ints
    steps_left: Ints  # (1,): in this episode
    streams: Streams


@kernel
def learn_on_model(
    dynamics: Dynamics,
    law: Dynamics,
    lookup: Lookup,
    table: QTable,
    recipe: QSettings,
    run: Episode,
    first: int,
    last: int,
) -> None:
    """Take steps `first` to `last`. `law` lists all outcomes, where `dynamics` may draw one."""
    state, values, visits = run.state, table.values, table.visits
    for step in range(first, last):
        if run.steps_left[0] == 0:
            restart(run.starts, run.cumulative_starts, uniform(run.streams, _MOVES), state)
            mean_duration = table.sums[_DURATIONS] / max(step, 1)
            run.steps_left[0] = episode_length(recipe.episode_steps, recipe.decay, mean_duration)
        events = compute_mask(dynamics, state)
        here = _row_of(dynamics, lookup, values, visits, state, 0.0)
        action = choose(values[here], visits[here], epsilon_at(recipe, step), run.streams)
        stay = take_step(dynamics, state, action, events, run.streams, _MOVES)
        run.steps_left[0] -= 1
        there = ENDED
        if not is_terminal(dynamics, state):
            # A new state starts at the value of the pair that led to it.
            there = _row_of(dynamics, lookup, values, visits, state, values[here, action])
        idle = there == here and stay.lump == 0.0 and stay.rate == 0.0
        if idle and recipe.decay == TOTAL and absorbs(law, state):
            there = ENDED
            for each in range(values.shape[1]):
                values[here, each] = 0.0
        if there == ENDED:
            run.steps_left[0] = 0
        update(table, recipe, step, here, there, stay)


@inline
def update(table: QTable, recipe: QSettings, step: int, here: int, there: int, stay: Stay) -> None:
    values, visits, sums = table
    reward, span, weight = weigh_stay(stay.lump, stay.rate, stay.duration, recipe.decay)
    future = 0.0
    if there == ENDED:
        sums[_EPISODES] += 1.0
    else:
        future = values[there, _best(values[there], visits[there])]
    if recipe.decay == TOTAL:
        weight = episodic_discount(recipe.horizon, step + 1.0, sums[_EPISODES])
    error = reward - sums[_GAIN] * span + weight * future - values[here, stay.action]
    visits[here, stay.action] += 1.0
    values[here, stay.action] += error * visits[here, stay.action] ** -recipe.step_size_power
    sums[_SPANS] += span
    sums[_DURATIONS] += stay.duration
    # An episode's end is worth 0, which fixes the constant.
    if sums[_SPANS] > 0.0 and not recipe.is_episodic:
        mean_span = sums[_SPANS] / (step + 1)
        sums[_GAIN] += max(recipe.gain_step_size, 1.0 / (step + 1)) * error / mean_span


@inline
def _row_of(
    dynamics: Dynamics, lookup: Lookup, values: Floats, visits: Floats, state: Ints, initial: float
) -> int:
    known = lookup.used[0]
    row = number_of(lookup, state, True)
    if row == known:
        compute_mask(dynamics, state)
        for action in range(values.shape[1]):
            values[row, action] = initial
            visits[row, action] = 0.0 if mark_choices(dynamics, action) else ILLEGAL
    return row


@inline
def _best(values: Floats, visits: Floats) -> int:
    """The best action that has been tried, or the first legal one if none has."""
    best = -1
    for action in range(len(values)):
        if visits[action] == ILLEGAL:
            continue
        tried = visits[action] > 0
        if best < 0 or (tried and (visits[best] == 0 or values[action] > values[best])):
            best = action
    if best < 0:
        raise SojournError("A state has no legal action. check_model() will name it.")
    return best


@inline
def epsilon_at(recipe: QSettings, step: int) -> float:
    left = max(1.0 - step / recipe.exploring_steps, 0.0)
    return recipe.last_epsilon + left * (recipe.first_epsilon - recipe.last_epsilon)


@inline
def choose(values: Floats, visits: Floats, epsilon: float, streams: Streams) -> int:
    """With probability epsilon any legal action, and otherwise the best."""
    chosen = _best(values, visits)
    if uniform(streams, _CHOICES) < epsilon:
        legal = 0
        for action in range(len(values)):
            if visits[action] != ILLEGAL:
                legal += 1
                if uniform(streams, _CHOICES) * legal < 1.0:
                    chosen = action
    return chosen
