"""The native vector environment, as Stable-Baselines3 wants one."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from sojourn.envs.gym_api.vector import SemiMarkovVectorEnv
from sojourn.envs.support.arrays import Array
from sojourn.envs.support.errors import SojournError

_KEYS = ("duration", "lump_reward", "reward_rate", "illegal_action")


class OneObjectVecEnv(VecEnv):
    """A `VecEnv` whose copies are rows of arrays, so that they share all their attributes."""

    def _shared(self) -> Any:
        """The object that holds the attributes, and has `action_masks()`."""
        return self

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def close(self) -> None:
        pass

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self._shared(), attr_name)] * len(list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise SojournError("The copies share their attributes. Leave out indices.")
        setattr(self._shared(), attr_name, value)

    def env_method(
        self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        if method_name != "action_masks":
            raise SojournError(
                f"The copies are not separate environments, so {method_name}() cannot be called on "
                "each. Only action_masks() can. For anything else, use make_vec_env."
            )
        masks = self._shared().action_masks()
        return list(masks if indices is None else masks[list(self._get_indices(indices))])

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class SB3VecEnv(OneObjectVecEnv):
    """A Stable-Baselines3 `VecEnv` whose copies one compiled loop steps.

    Rewards and `info` are those of `SemiMarkovEnv`. Left alone, Stable-Baselines3 takes no account
    of how long a stay lasts; `SB3Agent` makes it do so.

    Args:
        env: What `gym.make_vec` gives for one of our ids, or any `SemiMarkovVectorEnv`. Its
            arguments are used, and it is left as it is.
    """

    def __init__(self, env: SemiMarkovVectorEnv) -> None:
        if not isinstance(env, SemiMarkovVectorEnv):
            raise SojournError(
                "SB3VecEnv needs a SemiMarkovVectorEnv with no wrappers, such as "
                f"gym.make_vec('sojourn/CrissCross-v0', 64), not {env!r}."
            )
        self._env = SemiMarkovVectorEnv(
            env.model,
            env.num_envs,
            max_episode_steps=env.max_episode_steps,
            observation=env.codec.observation,
            strict=env.strict,
            autoreset_mode=AutoresetMode.SAME_STEP,
        )
        self.model, self.codec = env.model, env.codec
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def _shared(self) -> SemiMarkovVectorEnv:
        return self._env

    def reset(self) -> Array:
        states: list[Any] = [options.get("state") for options in self._options]
        given = sum(state is not None for state in states)
        if 0 < given < self.num_envs:
            raise SojournError("Give options['state'] for every copy, or for none.")
        if given and self.codec.indexed and np.ndim(states[0]) == 0:
            states = list(self.codec.to_states(np.array(states))[0])
        options = {"state": states if given else None}
        observations, info = self._env.reset(seed=self._seeds[0], options=options)
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = [{"action_mask": mask} for mask in info["action_mask"]]
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self._env.step(self._actions)
        keys = (*_KEYS, "action_mask", "TimeLimit.truncated")
        columns = [info[key].tolist() for key in _KEYS]
        columns += [info["action_mask"], (truncated & ~terminated).tolist()]
        infos = [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]
        ended = terminated | truncated
        for copy in np.flatnonzero(ended):
            self.reset_infos[copy] = {"action_mask": infos[copy]["action_mask"]}
            infos[copy]["action_mask"] = info["final_info"]["action_mask"][copy]
            infos[copy]["terminal_observation"] = info["final_obs"][copy]
        return observations, rewards.astype(np.float32), ended, infos
