"""A copy of an environment that can be put back in any state in which it has been."""

import copy
import operator
from collections.abc import Hashable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from sojourn.envs.gym_api.discovery.stand_ins import Source
from sojourn.envs.gym_api.objects import (
    Cloner,
    freeze,
    gather,
    is_atom,
    is_distribution,
    is_inert,
    is_plain,
    parts_of,
)
from sojourn.envs.gym_api.wrapper_checks import leaves_problem
from sojourn.envs.support.errors import SojournError

#: The values of the attributes that change, which nothing alters once they are here.
Snapshot = list[Any]

_ABSENT = type("Absent", (), {})
_SMALL = 500  # entries of a constant that is cheap enough to check after every action


class StepError(SojournError):
    """The user's own code fails, or breaks Gymnasium's interface."""


class UntrackedChange(BaseException):
    """An attribute that was taken for a constant has changed, so the search must start again."""

    def __init__(self, names: list[str]) -> None:
        self.names = names


class Sandbox:
    """The user's object is only read.

    Args:
        changing: The names of the attributes that change, such as "stock" or "machines[0].wear".
    """

    def __init__(self, env: gym.Env[Any, Any], source: Source, changing: list[str]) -> None:
        self.source, self.names = source, changing
        self.env = copy_of(env, source)
        source.draw_really(seed=0)
        self.first_observation = self.reset()[0]  # which clears the user's last episode
        self._owners = dict(_owners_of(self.env))
        slots = {
            prefix + name: (vars(owner), name)
            for prefix, owner in self._owners.items()
            for name in vars(owner)
        }
        for name in changing:
            prefix = name[: name.rfind(".") + 1]
            slots[name] = vars(self._owners[prefix]), name.removeprefix(prefix)
        self._slots = [slots.pop(name) for name in changing]
        self._constants = {name: (held, key, held[key]) for name, (held, key) in slots.items()}
        self._persistent = {id(owner): owner for owner in self._owners.values()}
        self._persistent |= {id(each): each for each in (source.rng, source.legacy, source.python)}
        mutable = {name: value for name, (*_, value) in self._constants.items()}
        self._frozen = {
            name: (value, freeze(value, self._persistent))
            for name, value in mutable.items()
            if not is_atom(value) and id(value) not in self._persistent and not is_inert(value)
        }
        self._small = [name for name, (value, _) in self._frozen.items() if _is_small(value)]
        fixed = dict(self._persistent)
        for value in mutable.values():
            gather(value, fixed)
        self._clone = Cloner(fixed, lambda each: each if is_inert(each) else source.stand_in(each))
        self._held = [held for held, _, _ in self._constants.values()]
        self._keys = [key for _, key, _ in self._constants.values()]
        self._values = [value for _, _, value in self._constants.values()]
        self.pristine = self.save()

    @property
    def work(self) -> int:
        """How many entries of containers have been copied."""
        return self._clone.work

    def reset(self) -> tuple[Any, dict[str, Any]]:
        answer = self.env.reset()
        if not (
            isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[1], dict | None)
        ):
            raise StepError("Its reset() must return (observation, info).")
        return answer[0], answer[1] or {}

    def take(self) -> Snapshot:
        """The present state, uncopied, and so good only if `restore` comes before any step."""
        return [held.get(key, _ABSENT) for held, key in self._slots]

    def save(self) -> Snapshot:
        self._clone.memo = {}
        return list(map(self._clone, self.take()))

    def restore(self, snapshot: Snapshot) -> None:
        clone = self._clone
        clone.memo = {}
        for (held, key), value in zip(self._slots, snapshot, strict=True):
            if value is _ABSENT:
                held.pop(key, None)
            else:
                held[key] = clone(value)

    def freeze(self, value: Any) -> Hashable:
        return freeze(value, self._clone.fixed)

    def changes(self, thorough: bool = False) -> list[str]:
        """The attributes that were taken for constants, and have changed."""
        found = [
            name
            for name in (self._frozen if thorough else self._small)
            if freeze(self._frozen[name][0], self._persistent) != self._frozen[name][1]
        ]
        if not all(map(operator.is_, map(dict.get, self._held, self._keys), self._values)):
            constants = self._constants.items()
            found += [name for name, (held, key, was) in constants if held.get(key) is not was]
        present = sum(key in held for held, key in self._slots) + len(self._values)
        if sum(map(len, map(vars, self._owners.values()))) != present:
            named = (prefix + key for prefix, owner in self._owners.items() for key in vars(owner))
            found += [name for name in named if name not in (*self._constants, *self.names)]
        return list(dict.fromkeys(found))

    def require_constants(self, thorough: bool = False) -> None:
        if thorough:
            self.source.watch.require_unused()
        if changed := self.changes(thorough):
            raise UntrackedChange(changed)


def copy_of(env: gym.Env[Any, Any], source: Source) -> gym.Env[Any, Any]:
    """Without the wrappers that only record or limit, and drawing from `source`."""

    def replace(value: Any) -> Any:
        if isinstance(value, gym.Wrapper) and any(value is each for each in left_out):
            return clone(value.env)
        if is_distribution(value):
            value = copy.deepcopy(value)
            value.random_state = source.rng
            return value
        return source.stand_in(value)

    left_out, layer = [], env
    while isinstance(layer, gym.Wrapper):
        if leaves_problem(layer) and "action_masks" not in {*vars(layer), *dir(type(layer))}:
            left_out.append(layer)
        layer = layer.env
    clone = Cloner({}, replace)
    twin: gym.Env[Any, Any] = clone(env)
    clone.detach_from_classes()
    for made in clone.memo.values():
        if isinstance(made, gym.Env) and not isinstance(made, gym.Wrapper):
            vars(made).update(_np_random_seed=0, render_mode=None)
            vars(made)["_np_random"] = vars(made).get("_np_random") or source.rng
    clone.memo = {}  # which would keep large arrays until the next garbage collection
    return twin


def _is_small(value: Any) -> bool:
    parts = gather(value, {}).values()
    sizes = (x.size if isinstance(x, np.ndarray) else operator.length_hint(x, 10) for x in parts)
    return sum(sizes) < _SMALL


def _owners_of(env: gym.Env[Any, Any]) -> Iterator[tuple[str, Any]]:
    """Each object that has attributes, with what comes before their names."""
    waiting, seen = [("", env.unwrapped)], set()
    while isinstance(env, gym.Wrapper):
        waiting.append((f"{type(env).__name__}{chr(39) * (len(waiting) - 1)}", env))
        env = env.env
    for name, value in waiting:
        if id(value) not in seen and not is_atom(value) and not is_inert(value):
            seen.add(id(value))
            if is_plain(type(value)):
                yield (f"{name}.".lstrip("."), value)
            waiting += [(name + step, part) for step, part in parts_of(value)]
