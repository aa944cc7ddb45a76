"""Telling states apart: by what is observed, or by the attributes that the user names."""

import bisect
import math
import operator
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import gymnasium as gym
import numpy as np

from sojourn.envs.gym_api.objects import freeze
from sojourn.envs.gym_api.old_gym import OldGymEnv
from sojourn.envs.models.layout import Layout, with_constant_text
from sojourn.envs.models.own_spaces import is_same
from sojourn.envs.support.arguments import unknown
from sojourn.envs.support.errors import SojournError

#: What identifies a state.
Key = tuple[Any, ...]
END: Key = ()  # that of an episode that has terminated


class Observer:
    def __init__(self, env: gym.Env[Any, Any], first: Any, named: Sequence[str] | None) -> None:
        self.layout, self.named = Layout(with_constant_text(env.observation_space, first)), named
        #: With named attributes, what is observed in each state, while that is one thing.
        self.shown: dict[Key, Key] | None = {}
        #: The observations with which episodes have terminated.
        self.endings: dict[Key, None] = {}
        inner = env.unwrapped
        self._env = inner.old.unwrapped if isinstance(inner, OldGymEnv) else inner
        self._known: dict[Key, Key] = {}
        self._levels: dict[Any, list[float]] = {}
        for name in named or ():
            if not hasattr(self._env, name.partition(".")[0]):
                raise unknown("attribute in state=", name, vars(self._env))

    def key(self, observation: Any) -> Key:
        if self.named is None:
            return self._row(observation)
        key = tuple([self._attribute(name) for name in self.named])
        if self.shown is not None:
            row = self._row(observation)
            if self.shown.setdefault(key, row) != row:
                self.shown = None
        return key

    def note_ending(self, observation: Any) -> None:
        with suppress(SojournError):  # nothing acts on it, so it need not be in the space
            self.endings[self._row(observation)] = None

    def label(self, key: Key) -> str:
        if self.named is not None:
            return ", ".join(f"{name}={part}" for name, part in zip(self.named, key, strict=True))
        return f"({', '.join(f'{number:g}' for number in key):.200})"

    @property
    def names(self) -> Sequence[str]:
        return self.named or [f"observation {name}" for name in self.layout.names]

    def is_within(self, row: Key) -> bool:
        return bool(((self.layout.low <= row) & (row <= self.layout.high)).all())

    def require_member(self, row: Key) -> None:
        """Other spaces are often declared a little too small, which does no harm."""
        is_strict = isinstance(self.layout.space, gym.spaces.Discrete | gym.spaces.MultiBinary)
        if is_strict and (not self.is_within(row) or row[0] % 1):
            raise self._outside(np.squeeze(row).tolist())

    def _outside(self, observation: Any) -> SojournError:
        return SojournError(
            f"It returns the observation {observation!r:.200}, which is not in its "
            f"observation_space, {self.layout.space}."
        )

    def _row(self, observation: Any) -> Key:
        for name, text in self.layout.texts:
            if reduce(operator.getitem, name, observation) != text:
                raise SojournError(f"The text {name[-1]!r} that it shows varies. Show a number.")
        try:
            raw = self.layout.row(observation)
            if (row := self._known.get(raw)) is None:
                raw = tuple(map(float, raw))
                if len(raw) != self.layout.size or not all(map(math.isfinite, raw)):
                    raise ValueError
                row = self._known[raw] = tuple(map(self._level, range(len(raw)), raw))
        except (TypeError, ValueError, LookupError) as error:
            raise self._outside(observation) from error
        return row

    def _attribute(self, name: str) -> Any:
        """A tuple of numbers if it can be one, and otherwise its frozen contents as text."""
        value = operator.attrgetter(name)(self._env)
        try:
            numbers = np.asarray(list(value.values()) if isinstance(value, dict) else value, float)
        except (TypeError, ValueError):
            return repr(freeze(value))
        if isinstance(value, str) or not np.isfinite(numbers).all():
            return repr(value)
        return tuple([self._level((name, k), x) for k, x in enumerate(numbers.ravel().tolist())])

    def _level(self, place: Any, number: float) -> float:
        """One value for those that differ only by rounding, as 0.1 + 0.2 and 0.3 do."""
        if is_same(number, round(number)) and abs(number - round(number)) < 1e-3:
            return float(round(number))
        levels = self._levels.setdefault(place, [])
        at = bisect.bisect(levels, number)
        for level in levels[max(at - 1, 0) : at + 1]:
            if is_same(number, level):
                return level
        levels.insert(at, number)
        return number
