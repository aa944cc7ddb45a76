"""A private copy of any Gymnasium environment, played through its own `reset` and `step`."""

import copy
import math
import random
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Self

import gymnasium as gym
import numpy as np

from sojourn.envs.gym_api.clock_checks import clock_to_undo
from sojourn.envs.gym_api.objects import Cloner, has_own_copying
from sojourn.envs.gym_api.parts import ActionParts
from sojourn.envs.gym_api.wrapper_checks import model_time_limits
from sojourn.envs.models.derived import time_unit
from sojourn.envs.support.arrays import Flags
from sojourn.envs.support.errors import SojournError

# By name, since Stable-Baselines3 must not be imported to be recognized. They record, check or
# restart, and a copy of one could write to the user's files.
_LEFT_OUT = {
    "Autoreset",
    "HumanRendering",
    "Monitor",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
}
_LIBRARIES = {"gymnasium", "stable_baselines3"}
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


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
    """

    def __init__(self, env: gym.Env[Any, Any], time_limit: bool = True) -> None:
        if not isinstance(env, gym.Env):
            raise SojournError(
                f"Without a table, pass one Gymnasium environment, not {type(env).__name__}."
            )
        self.name = name_of(env)
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self.parts = ActionParts(self.name, env.action_space)
        self.choices = self.parts.choices
        self.env, self._generators = _copy_of(env, time_limit)
        self._info: dict[str, Any] = {}
        self._masks = self._find_masks()
        self._time_unit, self._reward_scale = 1.0, math.nan

    @classmethod
    def scored_at(cls, env: gym.Env[Any, Any], discount: float | None) -> Self:
        """An episode's return is counted as Gymnasium counts it. Other criteria have no horizon."""
        stepped = cls(env, time_limit=discount == 1)
        clocked = clock_to_undo(getattr(env.unwrapped, "model", None), discount)
        if clocked is not None and discount is not None:
            stepped._time_unit = time_unit(clocked)
        return stepped

    def reset(self, seed: int | None = None) -> Any:
        """The first observation. A seed also reaches generators that `reset` leaves alone."""
        if seed is not None:
            for number, generator in enumerate(self._generators):
                _reseed(generator, np.random.SeedSequence(seed, spawn_key=(number,)))
        answer = self.env.reset(seed=seed)
        if not (isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[1], dict)):
            raise SojournError(f"{self.name}.reset must return (observation, info).")
        observation, self._info = answer
        self._masks = self._find_masks()  # an attribute may be set only by reset
        return observation

    def step(self, action: Any) -> Played:
        """Take an action of the environment's own space, legal or not."""
        answer = self.env.step(action)
        if len(answer) != 5:
            raise SojournError(
                f"{self.name}.step must return (observation, reward, terminated, truncated, info), "
                f"not {len(answer)} values."
            )
        observation, reward, terminated, truncated, info = answer
        self._info, reward, duration = info, float(reward), float(info.get("duration", 1.0))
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
        return Played(observation, lump, *stay, bool(terminated), bool(truncated))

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
        if given is None:
            given = self._info.get("action_mask")
        elif not callable(given):  # a property or an attribute, whose value changes
            given = self._find_masks()
        given = given() if callable(given) else given
        if given is None:
            return None
        mask = read_mask(given)
        if len(mask) != sum(self.choices):
            raise SojournError(
                f"The action mask of {self.name} has {len(mask)} entries, but {self.action_space} "
                f"needs {sum(self.choices)}: one for each choice, part after part."
            )
        return mask

    def _find_masks(self) -> Any:
        with suppress(AttributeError):
            return self.env.get_wrapper_attr("action_masks")
        return None


def read_mask(given: Any) -> Flags:
    """A mask as one new row, whether it is flat or has an array for each part."""
    if isinstance(given, tuple | list) and len(given) and np.ndim(given[0]):
        given = np.concatenate(given)
    return np.array(given, bool).ravel()


def name_of(env: gym.Env[Any, Any]) -> str:
    inner = env.unwrapped
    return inner.spec.id if inner.spec else type(inner).__name__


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


def _copy_of(env: gym.Env[Any, Any], time_limit: bool) -> tuple[gym.Env[Any, Any], list[Any]]:
    """The copy, and all the random generators in it."""
    left_out = _LEFT_OUT if time_limit else {*_LEFT_OUT, "TimeLimit"}

    def copied(rebuilding: bool) -> tuple[gym.Env[Any, Any], list[Any]]:
        def replace(value: Any) -> Any:
            kind = type(value)
            if kind.__name__ in left_out and kind.__module__.partition(".")[0] in _LIBRARIES:
                return clone(value.env)
            is_own = isinstance(value, gym.Env) and has_own_copying(kind)
            # EzPickle makes its copy anew from its arguments, and loses whatever was set since.
            if is_own and (rebuilding or not isinstance(value, gym.utils.EzPickle)):
                return copy.deepcopy(value, clone.memo)
            return None

        clone = Cloner({}, replace)
        twin = clone(env)
        clone.detach_from_classes()
        for layer in () if time_limit else model_time_limits(twin):
            layer.max_time = math.inf  # it stays, since a wrapper above may read its info
        with suppress(AttributeError):  # a property
            twin.unwrapped.render_mode = None
        return twin, [each for each in clone.memo.values() if isinstance(each, _GENERATORS)]

    with suppress(Exception):
        return copied(rebuilding=False)
    try:
        return copied(rebuilding=True)
    except Exception as error:  # the user's own objects
        cause = error.__cause__ or error
        raise SojournError(
            f"{name_of(env)} cannot be copied ({type(cause).__name__}: {cause}), and Sojourn steps "
            "only copies. Give it a __deepcopy__ that leaves out files, locks and connections."
        ) from error


def _reseed(generator: Any, seeds: np.random.SeedSequence) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seeds).state
    else:
        generator.seed(int(seeds.generate_state(1)[0]))
