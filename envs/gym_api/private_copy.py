"""A copy of a user's environment that shares nothing with it, whatever it holds."""

import copy
import math
import mmap
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NoReturn

import gymnasium as gym
import numpy as np

from sojourn.envs.gym_api.env import SemiMarkovEnv
from sojourn.envs.gym_api.objects import Cloner, has_own_copying, reachable
from sojourn.envs.gym_api.wrapper_checks import is_incidental, layers_of, model_time_limits, name_of
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Array
from sojourn.envs.support.errors import SojournError
from sojourn.envs.support.walker import GENERATORS

_LARGE = 1 << 22  # bytes


class SharedData:
    """What an environment's copies share: its large arrays until they write to them, and its model.

    A step never changes a model, and each copy of a `Simulator` would have to be checked anew.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self._files = []
        self._models = [env.unwrapped.model] if isinstance(env.unwrapped, SemiMarkovEnv) else []
        for _, array in reachable([("", env)]).values():
            is_own = type(array) is np.ndarray and type(array.base) is not np.ndarray
            is_large = is_own and array.nbytes >= _LARGE
            if is_large and array.flags.c_contiguous and not array.dtype.hasobject:
                with suppress(OSError):  # with no room on the disk, each copy has its own
                    file = tempfile.TemporaryFile()  # noqa: SIM115
                    weakref.finalize(self, file.close)
                    array.tofile(file)
                    file.flush()
                    self._files.append((array, file))

    def copies(self) -> Iterator[tuple[int, Array | Model]]:
        yield from ((id(model), model) for model in self._models)
        for array, file in self._files:
            memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
            yield id(array), np.ndarray(array.shape, array.dtype, memory)


def private_copy(
    env: gym.Env[Any, Any], time_limit: bool = True, shared: SharedData | None = None
) -> tuple[gym.Env[Any, Any], list[Any]]:
    """The copy, and all the random generators in it. No wrapper in it writes to a file."""

    def copied(kind: type[Cloner], rebuilding: bool) -> tuple[gym.Env[Any, Any], list[Any]]:
        def replace(value: Any) -> Any:
            if is_incidental(value) or (type(value) is gym.wrappers.TimeLimit and not time_limit):
                return clone(value.env)
            is_own = isinstance(value, gym.Env) and has_own_copying(type(value))
            # EzPickle makes its copy anew from its arguments, and loses whatever was set since.
            if is_own and (rebuilding or not isinstance(value, gym.utils.EzPickle)):
                return copy.deepcopy(value, clone.memo)
            return None

        clone = kind({}, replace)
        clone.memo.update(shared.copies() if shared else ())
        twin = clone.environment(env)
        for layer in () if time_limit else model_time_limits(twin):
            layer.max_time = math.inf  # it stays, since a wrapper above may read its info
        for layer in layers_of(twin)[:-1]:  # running statistics, if it has any yet, stop for a test
            if isinstance(layer, gym.ObservationWrapper) and "obs_rms" in vars(layer):
                layer.update_running_mean &= bool(layer.obs_rms.count < 1)  # type: ignore[attr-defined]
        with suppress(AttributeError):  # a property
            twin.unwrapped.render_mode = None
        return twin, [each for each in clone.memo.values() if isinstance(each, GENERATORS)]

    for rebuilding in (False, True):
        with suppress(Exception):
            return copied(Cloner, rebuilding)
    try:
        return copied(_PartialCloner, rebuilding=False)
    except Exception as error:  # the user's own objects
        cause = error.__cause__ or error
        raise SojournError(
            f"{name_of(env)} cannot be copied ({type(cause).__name__}: {cause}), and Sojourn steps "
            "only copies. Give it a __deepcopy__ that leaves out files, locks and connections."
        ) from error


class _PartialCloner(Cloner):
    """It leaves it to `reset` to renew what cannot be copied, such as SimPy's processes."""

    def uncopied(self, kind: type, error: Exception) -> Any:
        return _LeftOut(kind.__name__)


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
