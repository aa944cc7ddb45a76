"""The steps left, joined to the observations of an environment that is not ours."""

from typing import Any

import gymnasium as gym
import numpy as np

from sojourn.envs.models.layout import Layout, with_constant_text
from sojourn.envs.models.own_spaces import space_with_steps_left


class CountDown(gym.Wrapper[Any, Any, Any, Any]):
    """What does the work of a `FiniteHorizon` there."""

    def __init__(self, env: gym.Env[Any, Any], steps: int) -> None:
        super().__init__(env)
        self.steps = self.steps_left = steps
        self._layout = Layout(with_constant_text(env.observation_space))
        self.observation_space = space_with_steps_left(self._layout, steps)

    @property
    def spec(self) -> Any:  # type: ignore[override]
        """It leaves this wrapper out, since `FiniteHorizon` puts it on again."""
        return self.env.spec

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self.steps_left = self.steps
        return self._observe(observation), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        terminated = bool(terminated) or self.steps_left <= 1
        truncated = bool(truncated) and not terminated
        self.steps_left = 0 if terminated or truncated else self.steps_left - 1
        return self._observe(observation), reward, terminated, truncated, info

    def _observe(self, observation: Any) -> Any:
        row = (*self._layout.row(observation), self.steps_left)
        return np.array(row, self.observation_space.dtype)
