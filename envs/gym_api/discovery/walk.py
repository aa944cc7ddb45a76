"""Real steps under a random policy, and the test of a table against them."""

import math
import time
from typing import NamedTuple

import numpy as np
from numpy.random import default_rng  # np.random itself is patched during a search

from sojourn.envs.gym_api.discovery.player import Player, Point, Transition
from sojourn.envs.gym_api.discovery.search import CHANCE, DURATION, REWARD, ActionOutcomes
from sojourn.envs.support.arrays import Floats
from sojourn.envs.support.deadline import check_time

_EPISODE_STEPS = 100  # of the episodes with which a walk begins
_MOST_SETBACKS = 30  # endings in a row, after which a long episode is given up
_MOST_WORK, _MOST_SECONDS = 1_000_000, 5.0  # copying a history costs more at every step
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
        if result.point.key is not None and not result.truncated:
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


def is_listed(row: ActionOutcomes, result: Transition, rounding: float) -> bool:
    """Whether a row has a real step's next state with its very reward and duration."""
    return any(
        key == result.point.key
        and math.isclose(numbers[REWARD], result.reward, rel_tol=1e-5, abs_tol=rounding)
        and math.isclose(numbers[DURATION], result.duration, rel_tol=1e-5)
        for key, numbers in zip(row.keys, row.numbers.tolist(), strict=True)
    )


def misfit(results: list[Transition], rows: list[ActionOutcomes]) -> str | None:
    """Which of next state, reward and duration the table gets wrong on average, if any."""
    figures = np.array(list(map(_residuals, rows, results)))
    for name, (residuals, variances, ranges) in zip(
        ("next states", "rewards", "durations"), figures.transpose(1, 2, 0), strict=True
    ):
        # Bernstein's inequality. Noise that the table holds only the mean of adds its own spread.
        variance = variances.sum() + residuals @ residuals
        if abs(residuals.sum()) > math.sqrt(2 * _EVIDENCE * variance) + _EVIDENCE * ranges.max():
            return name
    return None


def _residuals(row: ActionOutcomes, result: Transition) -> list[tuple[float, float, float]]:
    chances = row.numbers[:, CHANCE]

    def residual(values: Floats, seen: float) -> tuple[float, float, float]:
        mean = float(chances @ values)
        spread = np.abs(values - mean)
        return seen - mean, float(chances @ spread**2), float(spread.max()) + 1e-6 * abs(mean)

    sums = np.array([sum(map(_size, key or (-1.0,))) for key in (*row.keys, result.point.key)])
    return [
        residual(sums[:-1], sums[-1]),
        residual(row.numbers[:, REWARD], result.reward),
        residual(row.numbers[:, DURATION], result.duration),
    ]


def _size(part: float | str | tuple[float, ...]) -> float:
    return part if isinstance(part, float) else len(part) if isinstance(part, str) else sum(part)
