"""A copy of a user's environment that shares nothing with it, whatever it holds."""

import copy
import math
import mmap
import random
import tempfile
from contextlib import suppress
from typing import IO, Any, NoReturn, TypeAlias

import gymnasium as gym
import numpy as np

from sojourn.envs.gym_api.objects import Cloner, has_own_copying
from sojourn.envs.gym_api.old_gym import OldGymEnv, as_gymnasium
from sojourn.envs.gym_api.wrapper_checks import layers_of, model_time_limits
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
_LARGE = 1 << 22  # bytes

#: The contents of an environment's large arrays, by their ids.
Pages: TypeAlias = dict[int, IO[bytes]]


def name_of(env: gym.Env[Any, Any]) -> str:
    inner = as_gymnasium(env).unwrapped
    if isinstance(inner, OldGymEnv):
        return inner.name
    return str(inner.spec.id) if inner.spec else type(inner).__name__


def private_copy(
    env: gym.Env[Any, Any], time_limit: bool, pages: Pages | None
) -> tuple[gym.Env[Any, Any], list[Any]]:
    """The copy, and all the random generators in it.

    Copies that are given the same `pages` share the memory of large arrays until they write to it.
    `env` must then stay as it is.
    """
    left_out = _LEFT_OUT if time_limit else {*_LEFT_OUT, "TimeLimit"}

    def copied(rebuilding: bool, is_partial: bool) -> tuple[gym.Env[Any, Any], list[Any]]:
        def replace(value: Any) -> Any:
            kind = type(value)
            if kind.__name__ in left_out and kind.__module__.partition(".")[0] in _LIBRARIES:
                return clone(value.env)
            is_own = isinstance(value, gym.Env) and has_own_copying(kind)
            # EzPickle makes its copy anew from its arguments, and loses whatever was set since.
            if is_own and (rebuilding or not isinstance(value, gym.utils.EzPickle)):
                return copy.deepcopy(value, clone.memo)
            return None

        clone = _Cloner(replace, pages, is_partial)
        twin = clone(env)
        clone.detach_from_classes()
        for layer in () if time_limit else model_time_limits(twin):
            layer.max_time = math.inf  # it stays, since a wrapper above may read its info
        for layer in layers_of(twin)[:-1]:  # running statistics, if it has any yet, stop for a test
            if isinstance(layer, gym.ObservationWrapper) and "obs_rms" in vars(layer):
                layer.update_running_mean &= bool(layer.obs_rms.count < 1)  # type: ignore[attr-defined]
        with suppress(AttributeError):  # a property
            twin.unwrapped.render_mode = None
        return twin, [each for each in clone.memo.values() if isinstance(each, _GENERATORS)]

    for rebuilding in (False, True):
        with suppress(Exception):
            return copied(rebuilding, is_partial=False)
    try:
        return copied(rebuilding=False, is_partial=True)
    except Exception as error:  # the user's own objects
        cause = error.__cause__ or error
        raise SojournError(
            f"{name_of(env)} cannot be copied ({type(cause).__name__}: {cause}), and Sojourn steps "
            "only copies. Give it a __deepcopy__ that leaves out files, locks and connections."
        ) from error


class _Cloner(Cloner):
    """A partial one leaves it to `reset` to renew what cannot be copied, as SimPy's processes."""

    def __init__(self, replace: Any, pages: Pages | None, is_partial: bool) -> None:
        super().__init__({}, replace)
        self._pages, self._is_partial = pages, is_partial

    def _copy_array(self, array: Any) -> Any:
        is_own = type(array.base) is not np.ndarray
        is_plain = is_own and array.flags.c_contiguous and not array.dtype.hasobject
        if self._pages is None or array.nbytes < _LARGE or not is_plain:
            return super()._copy_array(array)
        if id(array) not in self._pages:
            file = tempfile.TemporaryFile()  # noqa: SIM115
            array.tofile(file)
            file.flush()
            self._pages[id(array)] = file
        memory = mmap.mmap(self._pages[id(array)].fileno(), 0, access=mmap.ACCESS_COPY)
        return np.ndarray(array.shape, array.dtype, memory)

    def _copy_other(self, value: Any, kind: type) -> Any:
        try:
            return super()._copy_other(value, kind)
        except SojournError:
            if self._is_partial:
                return _LeftOut(kind.__name__)
            raise


class _LeftOut:
    def __init__(self, kind: str) -> None:
        self._kind = kind

    def _refuse(self, *_: Any) -> NoReturn:
        raise SojournError(
            f"The environment uses a {self._kind}, which cannot be copied, and Sojourn steps only "
            "copies. Make it in reset(), or give the environment a __deepcopy__."
        )

    __call__ = __iter__ = __next__ = __getitem__ = __enter__ = __exit__ = _refuse

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # asked by pickle, before there is any state
            raise AttributeError(name)
        return (lambda: None) if name == "close" else self._refuse()
