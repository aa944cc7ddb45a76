"""Real steps under a random policy, and the test of a table against them."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.random import default_rng  # np.random itself is patched during a search

from sojourn.envs.gym_api.discovery.observer import END, Key
from sojourn.envs.gym_api.discovery.player import Player, Point, Transition
from sojourn.envs.gym_api.discovery.search import CHANCE, DURATION, REWARD, ActionOutcomes
from sojourn.envs.support.arrays import Floats
from sojourn.envs.support.deadline import check_time
from sojourn.envs.support.errors import SojournError

_EPISODE_STEPS = 100  # of the episodes with which a walk begins
_MOST_SETBACKS = 30  # endings in a row, after which a long episode is given up
_MOST_WORK, _MOST_SECONDS = 1_000_000, 5.0  # copying a history costs more at every step
_REPETITIONS = 30  # sets of draws, of which one may make a count grow
_EVIDENCE = 25.0  # a sound table fails with a chance below exp(-25)


class RealStep(NamedTuple):
    point: Point
    action: int
    result: Transition


def walk(player: Player, short_steps: int, long_steps: int) -> list[RealStep]:
    """Short episodes, and then long ones, which go back a little wherever they would end."""
    sandbox, generator = player.sandbox, default_rng(0)
    sandbox.source.draw_really(seed=1)
    sandbox.restore(sandbox.pristine)
    steps: list[RealStep] = []
    episode: list[Point] = []
    setbacks = furthest = 0
    most_work, deadline = sandbox.work + _MOST_WORK, time.thread_time() + _MOST_SECONDS
    for count, draw in enumerate(generator.random(short_steps + long_steps).tolist()):
        if not episode:
            episode.append(player.reset().point._replace(snapshot=sandbox.save()))
            setbacks = furthest = 0
        point, is_long = episode[-1], count >= short_steps
        legal = player.offered(point)[0]
        action = legal[int(draw * len(legal))]
        result = player.step(point, action)
        result = result._replace(point=result.point._replace(snapshot=sandbox.save()))
        steps.append(RealStep(point, action, result))
        sandbox.require_constants()
        check_time()
        if result.point.key != END and not result.truncated:
            episode = [*episode[-_MOST_SETBACKS:], result.point]
            if result.point.steps > furthest:
                setbacks, furthest = 0, result.point.steps
            if not is_long and furthest >= _EPISODE_STEPS:
                episode = []
        elif is_long and setbacks < _MOST_SETBACKS:
            setbacks += 1
            del episode[max(len(episode) - setbacks // 3, 1) :]
            sandbox.restore(episode[-1].snapshot)
        else:
            episode = []
        if sandbox.work > most_work or time.thread_time() > deadline:
            break
    return steps


def longest_repetition(player: Player, most_steps: int) -> set[Key]:
    """The states of the longest of some runs that make the same draws at every step.

    A queue that gets an arrival then gets one each time, and so soon shows that it has no bound.
    A run stops when it comes to a state again. They all share `most_steps`.
    """
    sandbox, deadline = player.sandbox, time.thread_time() + _MOST_SECONDS
    runs: list[set[Key]] = []
    for seed in range(_REPETITIONS):
        sandbox.source.draw_really(seed)
        sandbox.restore(sandbox.pristine)
        result, bits = player.reset(), sandbox.source.rng.bit_generator
        seen, draws = {END}, bits.state
        with suppress(SojournError):  # the search reports it, if it comes there
            while not (result.point.key in seen or result.truncated):
                if len(seen) > most_steps or time.thread_time() > deadline:
                    break
                check_time()
                seen.add(result.point.key)
                legal, bits.state = player.offered(result.point)[0], draws
                result = player.step(result.point, legal[seed % len(legal)])
        runs.append(seen - {END})
        most_steps -= len(runs[-1])
    sandbox.require_constants(thorough=True)
    return max(runs, key=len)


def is_listed(row: ActionOutcomes, result: Transition, rounding: float) -> bool:
    """Whether a row has a real step's next state with its very reward and duration."""
    return any(
        key == result.point.key
        and math.isclose(numbers[REWARD], result.reward, rel_tol=1e-5, abs_tol=rounding)
        and math.isclose(numbers[DURATION], result.duration, rel_tol=1e-5)
        for key, numbers in zip(row.keys, row.numbers.tolist(), strict=True)
    )


def misfit(steps: Sequence[tuple[ActionOutcomes, Key, float, float]]) -> str | None:
    """Which of next state, reward and duration the rows get wrong on average, if any."""
    residuals, variances, ranges = np.stack([_deviations(*step) for step in steps], axis=1)
    # Bernstein's inequality. Noise that the table holds only the mean of adds its own spread.
    variance = (variances + residuals**2).sum(axis=0)
    bounds = np.sqrt(2 * _EVIDENCE * variance) + _EVIDENCE * ranges.max(axis=0)
    is_wrong = abs(residuals.sum(axis=0)) > bounds
    return ("next states", "rewards", "durations")[is_wrong.argmax()] if is_wrong.any() else None


def _deviations(row: ActionOutcomes, key: Key, reward: float, duration: float) -> list[Floats]:
    """The residual, the variance and the range, each of next state, reward and duration."""
    values = np.column_stack([list(map(_size, row.keys)), row.numbers[:, [REWARD, DURATION]]])
    chances, seen = row.numbers[:, CHANCE], np.array([_size(key), reward, duration])
    spreads = abs(values - (means := chances @ values))
    return [seen - means, chances @ spreads**2, spreads.max(axis=0) + 1e-6 * abs(means)]


def _size(part: Key | float | str) -> float:
    """A number that stands for a state, or for a part of one."""
    if isinstance(part, tuple):
        return sum(map(_size, part)) if part else -1.0
    return len(part) if isinstance(part, str) else part
