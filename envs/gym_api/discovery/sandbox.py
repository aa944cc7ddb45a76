"""A copy of an environment that can be put back in any state in which it has been."""

import copy
import marshal
import operator
from collections.abc import Hashable
from typing import Any, cast

import gymnasium as gym
import numpy as np

from sojourn.envs.gym_api.discovery.stand_ins import RandomSource
from sojourn.envs.gym_api.objects import (
    Cloner,
    freeze,
    is_atom,
    is_distribution,
    is_inert,
    is_plain,
    reachable,
)
from sojourn.envs.gym_api.protocol import checked_reset
from sojourn.envs.gym_api.wrapper_checks import layers_of, leaves_problem

#: The values of the attributes that change, which nothing alters once they are here.
Snapshot = list[Any]

_ABSENT = type("Absent", (), {})
_SMALL = 500  # entries of a constant that is cheap enough to check after every action


class UntrackedChange(BaseException):
    """The attributes that it names were taken for constants, so the search must start again."""


class Sandbox:
    """The user's object is only read.

    Args:
        changing: The names of the attributes that change, such as "stock" or "machines[0].wear".
    """

    def __init__(self, env: gym.Env[Any, Any], source: RandomSource, changing: list[str]) -> None:
        self.source, self.names = source, changing
        self.env = copy_of(env, source)
        source.draw_really(seed=0)
        self.first_observation = checked_reset(self.env.reset())[0]  # the user's episode is gone
        owners = _owners_of(self.env)
        self._slots = []
        for name in changing:
            prefix = name[: name.rfind(".") + 1]
            self._slots.append((vars(owners[prefix]), name.removeprefix(prefix)))
        self._as_found = [(prefix, vars(x), dict(vars(x))) for prefix, x in owners.items()]
        values = [
            (prefix + key, value)
            for prefix, held, _ in self._as_found
            for key, value in held.items()
            if prefix + key not in changing
        ]
        persistent = (*owners.values(), source.rng, source.legacy, source.python)
        self._persistent = {id(each): each for each in persistent}
        mutable = [
            (name, value)
            for name, value in values
            if not is_atom(value) and id(value) not in self._persistent and not is_inert(value)
        ]
        self._frozen = [(name, x, freeze(x, self._persistent)) for name, x in mutable]
        self._small = [(name, x, self._glance(x)) for name, x in mutable if _is_small(x)]
        fixed = {key: value for key, (_, value) in reachable(values).items()} | self._persistent
        self._clone = Cloner(fixed, lambda each: each if is_inert(each) else source.stand_in(each))
        self.pristine = self.save()

    @property
    def work(self) -> int:
        """How many entries of containers have been copied."""
        return self._clone.work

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

    def require_constants(self, thorough: bool = False) -> None:
        """Raise `UntrackedChange` if attributes that were taken for constants have changed."""
        found = [name for name, x, was in self._small if self._glance(x) != was]
        if thorough:
            self.source.watch.require_unused()
            found += [name for name, x, was in self._frozen if freeze(x, self._persistent) != was]
        for prefix, held, was in self._as_found:
            replaced = (k for k in was | held if held.get(k, _ABSENT) is not was.get(k, _ABSENT))
            found += [prefix + key for key in replaced if prefix + key not in self.names]
        if found:
            raise UntrackedChange(*dict.fromkeys(found))

    def _glance(self, value: Any) -> Hashable:
        """For nested containers of numbers, this is many times quicker than `freeze`."""
        try:
            return marshal.dumps(value, 2)  # that version notes no ids
        except ValueError:
            return freeze(value, self._persistent)


def copy_of(env: gym.Env[Any, Any], source: RandomSource) -> gym.Env[Any, Any]:
    """Without the wrappers that only record or limit, and drawing from `source`."""

    def replace(value: Any) -> Any:
        if id(value) in left_out:
            return clone(value.env)
        if is_distribution(value):
            value = copy.deepcopy(value)
            value.random_state = source.rng
            return value
        return source.stand_in(value)

    idle = filter(leaves_problem, layers_of(env))
    left_out = {id(each) for each in idle if "action_masks" not in {*vars(each), *dir(type(each))}}
    clone = Cloner({}, replace)
    twin = clone.environment(env)
    for made in clone.memo.values():
        if isinstance(made, gym.Env) and not isinstance(made, gym.Wrapper):
            generator = vars(made).get("_np_random") or source.rng
            vars(made).update(_np_random=generator, _np_random_seed=0, render_mode=None)
    clone.memo = {}  # which would keep large arrays until the next garbage collection
    return twin


def _is_small(value: Any) -> bool:
    parts = (part for _, part in reachable([("", value)]).values())
    sizes = (x.size if isinstance(x, np.ndarray) else operator.length_hint(x, 10) for x in parts)
    return sum(sizes) < _SMALL


def _owners_of(env: gym.Env[Any, Any]) -> dict[str, Any]:
    """Each object that has attributes, by what comes before their names."""
    *wrappers, base = layers_of(env)
    roots = [(type(each).__name__ + "'" * depth, each) for depth, each in enumerate(wrappers)]
    return {
        f"{path}.".lstrip("."): value
        for path, value in reachable([("", base), *roots]).values()
        if is_plain(cast(type, type(value))) and not is_inert(value)
    }
