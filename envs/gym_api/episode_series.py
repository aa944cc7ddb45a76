"""One episode after another on a `SteppedEnv`, with the accounts that each criterion needs."""

import math
import random
from typing import Any

import numpy as np

from sojourn.envs.engine.rollout_loop import LEAST_WEIGHT
from sojourn.envs.engine.rollouts import LONGEST_EPISODE
from sojourn.envs.gym_api.stepped import Played, SteppedEnv
from sojourn.envs.gym_api.wrapper_checks import layers_of


class EpisodeSeries:
    """Common random numbers: the nth episode has one seed. The value is `reward / length`.

    `length` is time in the long run, and otherwise the number of episodes that have ended. `age`
    is 0 at the start of each. That start seeds `np.random` and `random`, so work inside
    `seeded_globals`.

    Args:
        longest_episode: The steps after which an undiscounted episode is `cut`.
    """

    def __init__(
        self, env: SteppedEnv, discount: float | None, longest_episode: int = LONGEST_EPISODE
    ) -> None:
        self.env, self._discount = env, discount
        limits = [getattr(each, "_max_episode_steps", 0) or 0 for each in layers_of(env.env)]
        self._longest = max(longest_episode, *limits)
        self._has_drawn = False
        self.rewards_met: set[float] = set()  # up to two

    def start(self, generator: np.random.Generator) -> None:
        """Clear the accounts and begin. The seeds of the episodes come from `generator`."""
        self._generator = generator
        self.reward = self.length = 0.0
        self.cut = self.cut_earning = False
        self._begin()

    def _begin(self) -> None:
        seed, draw = self._generator.integers(2**32, size=2).tolist()
        np.random.seed(draw)  # noqa: NPY002
        random.seed(draw)
        self.observation = self.env.reset(seed)
        self.age = self._last_paid = 0
        if len(self.rewards_met) < 2 and not self._has_drawn:
            self._random_state_at_start = self._random_state()
        self._weight, self._survival, self._threshold = 1.0, 1.0, (int(draw) + 0.5) / 2**32

    def step(self, action: Any) -> Played:
        played, discount = self._play(action), self._discount
        self.observation, lump, rate, duration, terminated, truncated = played
        self.age += 1
        ends = terminated or truncated
        if len(self.rewards_met) < 2:
            self.rewards_met.add(lump + rate * duration)
        if discount is None:
            self.reward += lump + rate * duration
            self.length += duration
        else:
            kept = discount**duration
            earned = lump + (rate and rate * _discounted_time(discount, duration))
            self.reward += self._weight * earned
            self._last_paid = self.age if earned else self._last_paid
            ends = ends or self._is_killed(kept) or (self._weight == 1 and self._is_cut())
            self.length += ends
        if ends:
            self._has_drawn = len(self.rewards_met) < 2 and self.has_drawn()
            self._begin()
        return played

    def _play(self, action: Any) -> Played:
        return self.env.step(action)

    def has_drawn(self) -> bool:
        """Whether any step has drawn from the environment's generator."""
        return self._has_drawn or self._random_state() != self._random_state_at_start

    def _random_state(self) -> object:
        generator = getattr(self.env.env.np_random, "bit_generator", None)
        return generator and repr(generator.state)

    def _is_killed(self, kept: float) -> bool:
        """Russian roulette, as in the rollout loop. One draw settles how long it survives."""
        self._weight *= kept
        if self._weight < LEAST_WEIGHT:
            self._survival *= self._weight / LEAST_WEIGHT
            self._weight = LEAST_WEIGHT
        return self._survival < self._threshold

    def _is_cut(self) -> bool:
        if self.age < self._longest:
            return False
        self.cut, self.cut_earning = True, 2 * self._last_paid > self.age
        return True


def _discounted_time(discount: float, duration: float) -> float:
    if discount in (0, 1):
        return discount * duration
    return math.expm1(duration * math.log(discount)) / math.log(discount)
