"""A fixed number of decisions, for any environment or model."""

from typing import Any

import gymnasium as gym
import numpy as np

from sojourn.envs.gym_api.env import SemiMarkovEnv
from sojourn.envs.gym_api.old_gym import as_gymnasium
from sojourn.envs.gym_api.wrapper_checks import layers_of, leaves_problem, step_limits
from sojourn.envs.gym_api.wrappers import RecordedWrapper, remade, rewrapped
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.finite_horizon import MAX_STEPS, FiniteHorizonModel
from sojourn.envs.models.layout import Layout, with_constant_text
from sojourn.envs.models.model import Model
from sojourn.envs.models.own_spaces import OwnSpaces, give_spaces, space_with_steps_left, spaces_of
from sojourn.envs.support.arguments import check_integer
from sojourn.envs.support.errors import SojournError


class FiniteHorizon(RecordedWrapper):
    """The problem that terminates after a fixed number of decisions, or earlier if it ends itself.

    An observation is the numbers of the original one, or a Sojourn environment's state vector,
    followed by the steps left, which are 0 once the episode has ended. With `discount=1`, agents
    maximize the total reward of those steps.

    Args:
        env: Any Gymnasium environment. This limit takes the place of a `TimeLimit` wrapper's.
            Given a `Model` or a `TransitionTable`, it returns a model too.
        steps: The number of decisions.
    """

    def __new__(cls, env: Any = None, steps: int = 0) -> Any:
        return FiniteHorizonModel(env, steps) if isinstance(env, Model) else super().__new__(cls)

    def __init__(self, env: gym.Env[Any, Any] | Model, steps: int) -> None:
        env = as_gymnasium(env)
        if not isinstance(env, gym.Env):
            raise SojournError(
                "FiniteHorizon needs a single Gymnasium environment, a Model or a TransitionTable, "
                f"not {type(env).__name__}."
            )
        self.steps = check_integer("steps", steps, 1, MAX_STEPS)
        *wrappers, base = layers_of(env)
        limits = (gym.wrappers.TimeLimit,)
        if isinstance(base, SemiMarkovEnv) and all(map(leaves_problem, wrappers)):
            inner = rewrapped(env, remade(base, FiniteHorizonModel(base.model, self.steps)), limits)
        else:
            inner = CountDown(rewrapped(env, base, limits) if step_limits(env) else env, self.steps)
        super().__init__(inner, steps=self.steps)


class CountDown(gym.Wrapper[Any, Any, Any, Any]):
    """The work of a `FiniteHorizon`, for an environment that is not ours."""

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

    def codec_from(self, codec: Codec) -> Codec:
        """Its model and spaces, given those of the environment under it."""
        source = codec.model
        model = vars(source).get("_horizon")  # only the last is kept, as it may hold a large table
        if model is None or model.steps != self.steps:
            model = vars(source)["_horizon"] = FiniteHorizonModel(source, self.steps)
            if spaces_of(source) is None:
                offsets = self._layout.low.astype(np.int64)
                own = OwnSpaces(self._layout, Layout(self.action_space), offsets)
                give_spaces(model, own.with_steps_left(self.steps, source))
        within = Codec(model)
        within.wrappers, within.is_foreign = (type(self), *codec.wrappers), codec.is_foreign
        return within

    def _observe(self, observation: Any) -> Any:
        row = (*self._layout.row(observation), self.steps_left)
        return np.array(row, self.observation_space.dtype)
