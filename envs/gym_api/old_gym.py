"""An environment of the `gym` package, which came before Gymnasium, as one of Gymnasium's.

Its classes are known by name, since that package need not be installed.
"""

import inspect
from collections.abc import Callable
from typing import Any

import gymnasium as gym
from gymnasium import spaces

from sojourn.envs.support.errors import SojournError

_CHECKS = {"OrderEnforcing", "PassiveEnvChecker"}
_SPACES: dict[str, Callable[[Any], spaces.Space[Any]]] = {
    "Box": lambda old: spaces.Box(old.low, old.high, old.shape, old.dtype),
    "Discrete": lambda old: spaces.Discrete(int(old.n), start=int(getattr(old, "start", 0))),
    "MultiDiscrete": lambda old: spaces.MultiDiscrete(old.nvec),
    "MultiBinary": lambda old: spaces.MultiBinary(old.n),
    "Tuple": lambda old: spaces.Tuple(map(_space, old.spaces)),
    "Dict": lambda old: spaces.Dict([(key, _space(part)) for key, part in old.spaces.items()]),
    "Text": lambda x: spaces.Text(x.max_length, min_length=x.min_length, charset=x.character_set),
}
_KEPT = 8
# The table that is found for an environment is kept only as long as its adapter is.
_adapters: dict[int, tuple[Any, gym.Env[Any, Any]]] = {}


def as_gymnasium(env: Any) -> Any:
    """An adapter round a `gym.Env`. Anything else comes back as it is."""
    if not is_old_gym(type(env)):
        return env
    _adapters[id(env)] = _adapters.pop(id(env)) if id(env) in _adapters else (env, _adapted(env))
    if len(_adapters) > _KEPT:
        del _adapters[next(iter(_adapters))]
    return _adapters[id(env)][1]


def is_old_gym(kind: type) -> bool:
    return "Env" in _old_ancestry(kind) and not issubclass(kind, gym.Env)


class OldGymEnv(gym.Env[Any, Any]):
    """`step` may return four values or five, and `reset` may take a seed or leave it to `seed`."""

    def __init__(self, old: Any) -> None:
        self.old, inner = old, old.unwrapped
        self.name = str(getattr(getattr(inner, "spec", None), "id", type(inner).__name__))
        self.observation_space = _space(old.observation_space)
        self.action_space = _space(old.action_space)
        self._takes_seed = "seed" in inspect.signature(inner.reset).parameters

    @property
    def action_masks(self) -> Any:
        """That of the old environment. It is absent if that has none."""
        return self.old.action_masks

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        if seed is not None and not self._takes_seed and callable(getattr(self.old, "seed", None)):
            self.old.seed(seed)
        answer = self.old.reset(seed=seed) if self._takes_seed else self.old.reset()
        has_info = isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[1], dict)
        return answer if has_info and not self.observation_space.contains(answer) else (answer, {})

    def step(self, action: Any) -> Any:
        answer = self.old.step(action)
        if len(answer) != 4:
            return answer
        observation, reward, done, info = answer
        info = info if isinstance(info, dict) else {}
        truncated = bool(done and info.get("TimeLimit.truncated"))
        return observation, reward, bool(done) and not truncated, truncated, info


def _adapted(env: Any) -> gym.Env[Any, Any]:
    """The wrappers that `gym.make` adds give way to Gymnasium's."""
    own_name = {type(env).__name__} & _old_ancestry(type(env))
    if own_name & _CHECKS:
        return _adapted(env.env)
    if "TimeLimit" in own_name:
        return gym.wrappers.TimeLimit(_adapted(env.env), env._max_episode_steps)  # noqa: SLF001
    return OldGymEnv(env)


def _space(old: Any) -> spaces.Space[Any]:
    if isinstance(old, spaces.Space):
        return old
    for kind in _SPACES.keys() & _old_ancestry(type(old)):
        return _SPACES[kind](old)
    raise SojournError(
        f"The space {old!r} of this gym.Env has no counterpart in Gymnasium. Describe it by Box, "
        "Discrete, MultiDiscrete, MultiBinary, Tuple and Dict."
    )


def _old_ancestry(kind: type) -> set[str]:
    return {each.__name__ for each in kind.__mro__ if each.__module__.startswith("gym.")}
