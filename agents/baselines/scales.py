"""The units in which a network sees a problem, measured on a short run of random actions."""

import math
from typing import NamedTuple

import numpy as np

from sojourn.agents.baselines.criterion import episode_length, weigh_stays
from sojourn.agents.baselines.task import Task, copies_of, random_parts
from sojourn.envs.engine.dynamics import decay_of
from sojourn.envs.support.arrays import Flags, Floats

_COPIES = 16
_LEAST_SPREAD = 0.5  # of a coordinate that holds whole numbers
_MEASURING_STEPS = 16_000
_MOST_LEVELS = 1000  # a coordinate with more values than this is continuous


class Scales(NamedTuple):
    centre: Floats  # of each coordinate
    spread: Floats
    is_continuous: Flags
    decay: float  # -ln of the discount that the learner uses, per unit of time
    gain: float
    reward_unit: float
    episode_steps: int
    mean_episode: float  # in steps


def measuring_steps(budget: int) -> int:
    return min(budget // 10, _MEASURING_STEPS)


def measure_scales(
    task: Task, steps: int, horizon: float, episode_steps: int, generator: np.random.Generator
) -> Scales:
    """Take exactly `steps` steps. Without a discount, look `horizon` stays or episodes ahead."""
    count, discount = math.gcd(steps, _COPIES), task.discount
    copies = copies_of(task, count, episode_steps, generator)
    states = np.empty((steps // count, count, task.width), copies.states.dtype)
    lumps, rates, durations, going_on = np.empty((4, steps // count, count))
    for step in range(steps // count):
        states[step] = copies.states
        stays = copies.step_parts(
            generator.uniform(-1, 1, (count, len(task.amounts.low)))
            if task.amounts
            else random_parts(task.choices, copies.masks, generator)
        )
        ended = stays.terminated | stays.truncated
        lumps[step], rates[step], durations[step] = stays.lumps, stays.rates, stays.durations
        going_on[step] = ~ended
        copies.restart_from_start(ended, generator)

    mean_duration, episodes = float(durations.mean()) or 1.0, steps - going_on.sum()
    decay = 1 / (horizon * mean_duration) if discount is None else decay_of(discount)
    weighed = np.empty((3, steps))
    weigh_stays(lumps.ravel(), rates.ravel(), durations.ravel(), decay, discount is None, weighed)
    rewards, spans, weights = weighed.reshape(3, -1, count)
    gain = gain_of(task, rewards, spans)
    returns = rewards - gain * spans
    for step in range(len(returns) - 2, -1, -1):
        returns[step] += weights[step] * going_on[step] * returns[step + 1]
    spread, is_whole = states.std(axis=(0, 1)), (states == np.rint(states)).all(axis=(0, 1))
    distinct = 1 + np.count_nonzero(np.diff(np.sort(states.reshape(steps, -1), 0), axis=0), axis=0)
    return Scales(
        centre=states.mean(axis=(0, 1)),
        spread=np.where(is_whole | (spread == 0), np.maximum(spread, _LEAST_SPREAD), spread),
        is_continuous=~is_whole & (distinct > min(steps // 4, _MOST_LEVELS)),
        decay=decay,
        gain=gain,
        # Where all rewards are alike, what is left of them is rounding error.
        reward_unit=float(max(np.sqrt((returns**2).mean()), 1e-9 * np.abs(rewards).max())) or 1.0,
        episode_steps=episode_length(episode_steps, decay_of(discount), mean_duration),
        mean_episode=steps / max(episodes, 1.0),
    )


def gain_of(task: Task, rewards: Floats, spans: Floats) -> float:
    """The reward rate to take out of all stays, or 0 if a stay can end the episode."""
    if task.is_episodic or not spans.any():
        return 0.0
    return float(rewards.sum() / spans.sum())
