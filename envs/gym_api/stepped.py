"""A private copy of any Gymnasium environment, played through its own `reset` and `step`."""

import math
import random
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Self

import gymnasium as gym
import numpy as np

from sojourn.envs.gym_api.criteria import clock_to_undo
from sojourn.envs.gym_api.masks import mask_in, own_masks, read_mask, require_size
from sojourn.envs.gym_api.old_gym import as_gymnasium
from sojourn.envs.gym_api.private_copy import SharedData, private_copy
from sojourn.envs.gym_api.protocol import checked_reset, checked_step
from sojourn.envs.gym_api.vectors import ActionVector, as_numbers
from sojourn.envs.gym_api.wrapper_checks import name_of as name_of
from sojourn.envs.models.derived import time_unit
from sojourn.envs.support import shipping
from sojourn.envs.support.arrays import Flags
from sojourn.envs.support.errors import SojournError


class Played(NamedTuple):
    """A step. Its whole reward is `lump + rate * duration`."""

    observation: Any
    lump: float
    rate: float  # 0, unless `info` splits the reward as our own environments do
    duration: float
    terminated: bool
    truncated: bool


class SteppedEnv:
    """The user's object is never stepped, reset or changed.

    Args:
        time_limit: Whether the copy keeps the limit of a `TimeLimit` or a `ModelTimeLimit`.
        actions: What `step` takes, if that has been found already.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        time_limit: bool = True,
        shared: SharedData | None = None,
        actions: ActionVector | None = None,
    ) -> None:
        env = as_gymnasium(env)
        if not isinstance(env, gym.Env):
            raise SojournError(
                f"Without a table, pass one Gymnasium environment, not {type(env).__name__}."
            )
        self.name = name_of(env)
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self.actions = actions or _actions_of(env)
        self.choices, self._mask_size = self.actions.choices, sum(self.actions.choices)
        self.env, self._generators = private_copy(env, time_limit, shared)
        #: That of the last step or reset.
        self.info: dict[str, Any] = {}
        self._observation: Any = None
        self._masks = own_masks(self.env)
        self._time_unit, self._reward_scale = 1.0, math.nan

    @classmethod
    def scored_at(cls, env: gym.Env[Any, Any], discount: float | None, **given: Any) -> Self:
        """An episode's return is counted as Gymnasium counts it. Other criteria have no horizon."""
        stepped = cls(env, discount == 1, **given)
        clocked = clock_to_undo(getattr(stepped.env.unwrapped, "model", None), discount)
        if clocked is not None and discount is not None:
            stepped._time_unit = time_unit(clocked)
        return stepped

    def reset(self, seed: int | None = None) -> Any:
        """The first observation. A seed also reaches generators that `reset` leaves alone."""
        if seed is not None:
            for number, generator in enumerate(self._generators):
                _reseed(generator, np.random.SeedSequence(seed, spawn_key=(number,)))
        self._observation, self.info = checked_reset(self.env.reset(seed=seed))
        self._masks = own_masks(self.env)  # an attribute may be set only by reset
        return self._observation

    def step(self, action: Any) -> Played:
        """Take an action of the environment's own space, legal or not."""
        answer = self.env.step(as_numbers(action) if self.actions.as_numbers else action)
        observation, reward, terminated, truncated, info = checked_step(answer)
        self._observation, self.info = observation, info
        reward, duration = float(reward), float(info.get("duration", 1.0))
        if not (math.isfinite(reward) and 0 <= duration < math.inf):
            raise SojournError(
                f"{self.name}.step gave a reward of {reward} and a duration of {duration} for "
                f"action {action}. Both must be finite, and the duration at least 0. To forbid an "
                "action, give the environment an action_masks() method."
            )
        lump, rate = info.get("lump_reward", reward), info.get("reward_rate", 0.0)
        if lump + rate * duration != reward:
            lump, rate = self._split(reward, lump, rate, duration)
        stay = rate / self._time_unit, duration * self._time_unit
        return Played(observation, lump, *stay, terminated, truncated)

    def _split(self, reward: float, lump: float, rate: float, time: float) -> tuple[float, float]:
        """A reward that a wrapper has changed is paid when the original one was."""
        if not rate or not (original := lump + rate * time):
            return reward, 0.0
        before, self._reward_scale = self._reward_scale, reward / original
        # Parts that nearly cancel would be blown up by any change but a steady scale.
        if lump * rate < 0 and not math.isclose(before, self._reward_scale):
            return reward, 0.0
        return lump * self._reward_scale, rate * self._reward_scale

    def mask(self) -> Flags | None:
        """The legal choices now, part after part, or None if the environment does not say."""
        given = self._masks
        if not self.choices:
            return None
        if given is None:
            mask = mask_in(self._observation, self.info, self._mask_size)
        else:  # the value of a property or an attribute changes
            given = given() if callable(given) else own_masks(self.env)
            mask = None if given is None else read_mask(given)
        if mask is not None:
            require_size(mask, self._mask_size, self.action_space)
        return mask

    def legal(self) -> Flags | None:
        """As `mask`, but all true where it does not say. None only if there are no `choices`."""
        mask = self.mask()
        return np.ones(self._mask_size, bool) if mask is None and self.choices else mask


class EnvMaker:
    """Call it for a new `SteppedEnv.scored_at(env, discount)`, here or in a worker process.

    It holds a copy, so nothing that is done to `env` afterwards matters. Pickling it raises a
    `SojournError` if the environment cannot be sent.
    """

    def __init__(self, env: gym.Env[Any, Any], discount: float | None) -> None:
        first = SteppedEnv(env)
        self._hold(first.env, discount, first.actions)

    def _hold(self, env: gym.Env[Any, Any], discount: float | None, actions: ActionVector) -> None:
        self._env, self._discount, self._actions = env, discount, actions
        self._shared = SharedData(env)

    def __call__(self) -> SteppedEnv:
        return SteppedEnv.scored_at(
            self._env, self._discount, shared=self._shared, actions=self._actions
        )

    def __getstate__(self) -> str:
        inner, held = self._env.unwrapped, (self._env, self._discount, self._actions)
        if isinstance(inner, gym.utils.EzPickle):  # it would lose what was set since it was made
            with suppress(SojournError):
                return shipping.pack((held, vars(inner)))
        return shipping.pack((held, {}))

    def __setstate__(self, parcel: str) -> None:
        held, attributes = shipping.unpack(parcel).content
        vars(held[0].unwrapped).update(attributes)
        self._hold(*held)


def _actions_of(env: gym.Env[Any, Any]) -> ActionVector:
    """What `step` takes, where it refuses members of its own space, as pyRDDLGym's does.

    It is tried on copies, as to whether it wants numbers for arrays of one entry, or allows only so
    many of its switches to be on.
    """
    space = env.action_space
    plain = ActionVector(space)

    def takes(action: Any) -> bool:
        with suppress(Exception), seeded_globals(0):  # the user's own code
            trial = private_copy(env)[0]
            trial.reset(seed=0)
            trial.step(action)
            return True
        return False

    def takes_on(count: int, order: int = 1) -> bool:
        return takes(plain.build(plain.low + (np.arange(plain.size) < count)[::order]))

    parts = space.values() if isinstance(space, gym.spaces.Dict) else [space]
    if any(isinstance(part, gym.spaces.Box) and part.shape == (1,) for part in parts):
        numbers, ones = ActionVector(space, as_numbers=True), np.ones(plain.size)
        return numbers if not takes(plain.build(ones)) and takes(numbers.build(ones)) else plain
    if set(plain.choices) == {2} and plain.size > 1 and not takes_on(plain.size):
        most = bisect_left(range(plain.size), True, key=lambda count: not takes_on(count)) - 1
        if most > 0 and takes_on(most, -1) and not takes_on(most + 1, -1):
            return ActionVector(space, most_on=most)
    return plain


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed `random` and `np.random`, from which some environments draw, and then put them back."""
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    first, second = np.random.SeedSequence(seed).generate_state(2).tolist()
    random.seed(first)
    np.random.seed(second)  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


def _reseed(generator: Any, seeds: np.random.SeedSequence) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seeds).state
    else:
        generator.seed(int(seeds.generate_state(1)[0]))
