"""A user's policy on an environment that has no model."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from sojourn.agents.policies.asking import Asker, draw_actions
from sojourn.agents.policies.batches import split, stack
from sojourn.agents.policies.scaling import observation_wrappers
from sojourn.envs.gym_api.vectors import ActionVector
from sojourn.envs.support.arrays import Array, Flags, Floats
from sojourn.envs.support.errors import SojournError


class BatchPolicy:
    """A user's policy, asked about several copies of an environment at once.

    With `clips`, an action outside the space becomes the nearest one, and is not refused.
    """

    def __init__(
        self, policy: Any, env: gym.Env[Any, Any], actions: ActionVector, clips: bool = False
    ) -> None:
        self._space, self.actions, self._clips = env.observation_space, actions, clips
        if isinstance(policy, np.ndarray | list | tuple):
            policy = _by_observation(np.array(policy), env)
        self.asker = Asker(policy, self._space, actions.choices, observation_wrappers(env))

    def act(
        self, seen: Sequence[Any], masks: Any, starts: Flags, draws: Floats, memory: Any = None
    ) -> tuple[list[Any], Any]:
        """An action for each observation, and the next memory. A random policy uses `draws`."""
        asker, choices = self.asker, self.actions.choices
        if not asker.takes_batches:
            return self._checked(asker.each_action(seen)), None
        question = stack(seen, self._space), lambda: np.array(masks) if choices else None
        if asker.is_random:
            drawn = draw_actions(asker.probabilities(*question, len(seen)), draws)
            parts = np.column_stack(np.unravel_index(drawn, choices))
            return split(self.actions.from_choices(parts)), None
        batch, memory = asker.actions(*question, starts, memory)
        actions = split(batch if isinstance(batch, dict | tuple | list) else np.atleast_1d(batch))
        if len(actions) != len(seen):
            raise SojournError(
                f"predict was given a batch of {len(seen)} observations, and returned "
                f"{len(actions)} action(s). If it takes one at a time, pass a function instead: "
                "lambda observation: policy.predict(observation)[0]."
            )
        return self._checked(actions), memory

    def _checked(self, actions: list[Any]) -> list[Any]:
        if self._clips:
            return [self.actions.build(self.actions(action)) for action in actions]
        return [_as_member(self.actions.space, action) for action in actions]


def _as_member(space: gym.Space[Any], action: Any) -> Any:
    """The action as a member of the space. An environment may take any other for a real one."""
    try:
        return _member(space, action)
    except (TypeError, ValueError, LookupError):
        raise SojournError(f"The action {action!r} is outside the action space, {space}.") from None


def _member(space: Any, action: Any) -> Any:
    if isinstance(space, gym.spaces.Dict):
        return {key: _member(space[key], action[key]) for key in {**space.spaces, **action}}
    if isinstance(space, gym.spaces.Tuple):
        return tuple(_member(*pair) for pair in zip(space, action, strict=True))
    if isinstance(space, gym.spaces.Discrete):
        number = action if type(action) is int else int(_cast(action, (), np.int64))
        if 0 <= number - int(space.start) < int(space.n):
            return number
    elif space.contains(member := _cast(action, space.shape, space.dtype)):
        return member
    raise ValueError


def _cast(action: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """The action in that shape and type, which may round a real number but no whole one."""
    given = np.asarray(action)
    if given.dtype.kind not in "biuf" or not np.isfinite(given).all():
        raise ValueError
    member = given.astype(dtype)
    if member.dtype.kind != "f" and (member != given).any():
        raise ValueError
    return member.reshape(shape)


def _by_observation(listing: Array, env: gym.Env[Any, Any]) -> Any:
    space = env.observation_space
    if not isinstance(space, gym.spaces.Discrete) or listing.shape[:1] != (space.n,):
        raise SojournError(
            "Here an array is a policy only with one entry for each observation of a Discrete "
            f"space, but its shape is {listing.shape} and the space is {space}. Pass a function."
        )
    first = int(space.start)
    if listing.ndim > 1 and listing.shape[1:] != env.action_space.shape and listing.shape[1] > 1:
        return SimpleNamespace(action_probabilities=lambda batch: listing[batch - first])
    return lambda observation: listing[observation - first]
