"""Copying and comparing the data that an environment is made of, once for each of its steps.

`copy.deepcopy` would leave a closure bound to the original, would rebuild some environments from
their arguments, and takes longer than a step. `parts_of` enters just what `Cloner` copies: unlike
a `Walk`, it follows no code to the globals, which a copy shares with the user.
"""

import copy
import csv
import enum
import functools
import io
import pickle
import types
import weakref
import zlib
from collections import ChainMap, OrderedDict, defaultdict, deque
from collections.abc import Callable, Container, Hashable, Iterable
from typing import Any, cast

import gymnasium as gym
import numpy as np

from sojourn.envs.engine.branching import Undecided
from sojourn.envs.support.errors import SojournError
from sojourn.envs.support.walker import closure_of

_ATOMS = {int, float, bool, str, bytes, complex, range, type(None), *np.sctypeDict.values()}
_SHARED = (type, enum.Enum, types.ModuleType, np.dtype, np.ufunc, gym.envs.registration.EnvSpec)
_OWN_WAYS = ("__reduce__", "__reduce_ex__", "__deepcopy__", "__getstate__", "__new__")
_SEQUENCES = (list, tuple, deque, set, frozenset)
_MAPPINGS = (dict, defaultdict, OrderedDict)
_OF_DISTRIBUTIONS = ("name", "args", "kwds", "xk", "pk", "dist")
_LARGE = 1_000_000  # bytes
_kept: dict[int, dict[Hashable, Any]] = {}


def kept_for(env: gym.Env[Any, Any]) -> dict[Hashable, Any]:
    """A cache that lasts as long as `env`, which may be unhashable and is not to be changed."""
    if id(env) not in _kept:
        _kept[id(env)] = {}
        weakref.finalize(env, _kept.pop, id(env))
    return _kept[id(env)]


class Sink(io.StringIO):
    """Stands for a log file or the screen, and keeps nothing."""

    def write(self, text: Any) -> int:
        return len(text)


@functools.lru_cache(1024)
def is_plain(kind: type) -> bool:
    """Whether an instance is no more than its attributes."""
    if issubclass(kind, (gym.Env, types.SimpleNamespace)):
        return True
    has_slots = any(vars(parent).get("__slots__") for parent in kind.__mro__)
    return not has_own_copying(kind) and kind.__dictoffset__ != 0 and not has_slots


def has_own_copying(kind: type) -> bool:
    return any(getattr(kind, name, None) is not getattr(object, name, None) for name in _OWN_WAYS)


class Cloner:
    """Copies a value and all that it holds, but for the objects in `fixed`, which it maps by id.

    Args:
        replace: Gives what is to stand for an object, or None to have it copied.
    """

    def __init__(self, fixed: dict[int, Any], replace: Callable[[Any], Any]) -> None:
        self.fixed, self._replace = fixed, replace
        self.memo: dict[int, Any] = {}
        self.work = 0  # entries copied

    def __call__(self, value: Any) -> Any:
        kind = type(value)
        if kind in _ATOMS:
            return value
        key = id(value)
        if key in self.fixed:
            return self.fixed[key]
        if key not in self.memo:
            self.memo[key] = self._copy(value, kind)
        return self.memo[key]

    def environment(self, env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
        """A copy that has its own copy of the data in its class too, which may change."""
        twin: gym.Env[Any, Any] = self(env)
        for made in [each for each in self.memo.values() if isinstance(each, gym.Env)]:
            kinds = [kind for kind in type(made).__mro__ if kind.__module__ != "gymnasium.core"]
            for name, value in ChainMap(*map(dict, map(vars, kinds))).items():
                is_data = not hasattr(value, "__get__") and not name.startswith(("__", "_abc"))
                if is_data and name not in vars(made) and getattr(type(made), name) is value:
                    vars(made)[name] = self(value)
        return twin

    def _copy(self, value: Any, kind: type) -> Any:
        made: Any
        if kind is np.ndarray:
            return self._copy_array(value)
        if kind is list or kind is deque:
            self.work += len(value)
            made = self.memo[id(value)] = value.copy()
            if not _ATOMS.issuperset(map(type, value)):
                made.clear()
                made.extend(map(self, value))
            return made
        if kind in _MAPPINGS:
            self.work += len(value)
            made = self.memo[id(value)] = value.copy()
            if not _ATOMS.issuperset(map(type, (*value, *value.values()))):
                made.clear()
                made.update({self(key): self(item) for key, item in value.items()})
            return made
        if kind is tuple and _ATOMS.issuperset(map(type, value)):
            return value
        if kind in _SEQUENCES:
            return kind(map(self, value))
        if kind is Undecided:  # left from an earlier run, as in a running total
            return value.mean()
        if isinstance(value, _SHARED):
            return value
        if (made := self._replace(value)) is not None:
            return made
        if is_plain(kind):
            made = self.memo[id(value)] = kind.__new__(kind)  # type: ignore[call-overload]
            vars(made).update({name: self(item) for name, item in vars(value).items()})
            return made
        return self._copy_other(value, kind)

    def _copy_array(self, array: Any) -> Any:
        if array.dtype.hasobject:
            return np.fromiter(map(self, array.flat), object, array.size).reshape(array.shape)
        base = array.base
        if type(base) is not np.ndarray or not base.flags.c_contiguous or not array.size:
            return array.copy()
        offset = array.ctypes.data - base.ctypes.data  # a view stays a view
        return np.ndarray(array.shape, array.dtype, self(base), offset, array.strides)

    def _copy_other(self, value: Any, kind: type) -> Any:
        if kind is types.FunctionType:
            return self._copy_function(value)
        if kind is types.MethodType:
            return kind(value.__func__, self(value.__self__))
        if kind is types.BuiltinMethodType and not isinstance(value.__self__, types.ModuleType):
            owner = value.__self__
            return value if owner is None else getattr(self(owner), value.__name__)
        if kind is functools.partial:
            return kind(self(value.func), *self(value.args), **self(value.keywords))
        if isinstance(value, tuple) and hasattr(value, "_make"):
            return value._make(map(self, value))
        if isinstance(value, io.IOBase) and (value.closed or value.writable()):
            return Sink()
        if kind.__module__ == "_csv" and hasattr(value, "writerow"):
            return csv.writer(Sink())
        if kind.__module__.startswith("pygame"):
            return None
        if kind.__module__ == "_thread":  # a lock
            return value
        try:
            return copy.deepcopy(value, self.memo)
        except Exception as error:  # the user's own objects
            return self.uncopied(kind, error)

    def uncopied(self, kind: type, error: Exception) -> Any:
        raise SojournError(
            f"It holds a {kind.__name__}, which cannot be copied ({error}). Keep its state in "
            "numbers, arrays and containers."
        ) from error

    def _copy_function(self, function: Any) -> Any:
        if not function.__closure__ and not function.__defaults__:
            return function
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        made = types.FunctionType(function.__code__, function.__globals__, closure=cells)
        self.memo[id(function)] = made
        made.__defaults__ = self(function.__defaults__)
        made.__kwdefaults__ = function.__kwdefaults__
        for cell, contents in zip(cells, closure_of(function).values(), strict=True):
            cell.cell_contents = self(contents)
        return made


def parts_of(value: Any) -> Iterable[tuple[Any, Any]] | None:
    """What it holds, by key or by name. None if that does not show."""
    kind: type = type(value)
    if isinstance(value, _SHARED):
        return None
    if isinstance(value, _MAPPINGS):
        return value.items()
    if isinstance(value, _SEQUENCES):
        return enumerate(value)
    if kind is np.ndarray and value.dtype.hasobject:
        return enumerate(value.flat)
    if kind is types.FunctionType:
        return enumerate([id(value.__code__), value.__defaults__, *closure_of(value).values()])
    if kind is types.MethodType:
        return enumerate([id(value.__func__)])
    if kind is functools.partial:
        return enumerate([value.func, value.args, value.keywords])
    if isinstance(value, gym.Space):  # its generator is no part of the problem
        return [(name, part) for name, part in vars(value).items() if name != "_np_random"]
    if kind.__module__.startswith("scipy.stats"):
        return enumerate(getattr(value, name, None) for name in _OF_DISTRIBUTIONS)
    return sorted(vars(value).items()) if is_plain(kind) else None


def reachable(roots: Iterable[tuple[str, Any]]) -> dict[int, tuple[str, Any]]:
    """By id, all that they hold and that can change, with a path such as "machines[0].wear"."""
    found: dict[int, tuple[str, Any]] = {}
    waiting = list(roots)
    for path, value in waiting:
        if id(value) not in found and not is_atom(value):
            found[id(value)], has_names = (path, value), is_plain(cast(type, type(value)))
            for key, part in () if is_inert(value) else parts_of(value) or ():
                if type(part) not in _ATOMS:
                    waiting.append((f"{path}.{key}" if has_names else f"{path}[{key!r}]", part))
    return found


def is_atom(value: Any) -> bool:
    """Whether nothing in it can change."""
    if type(value) is tuple:
        return all(map(is_atom, value))
    return type(value) in _ATOMS or isinstance(value, _SHARED)


def is_distribution(value: Any) -> bool:
    return type(value).__module__.startswith("scipy.stats") and hasattr(value, "random_state")


def is_inert(value: Any) -> bool:
    """Spaces and distributions draw, but hold no state."""
    return isinstance(value, gym.Space) or is_distribution(value)


def freeze(value: Any, fixed: Container[int] = (), above: tuple[int, ...] = ()) -> Hashable:
    """A hashable that is equal for equal contents. An object in `fixed` stands for itself."""
    kind = type(value)
    if kind in _ATOMS:
        return value if value == value else "nan"
    if id(value) in fixed:
        return "fixed", id(value)
    if kind is np.ndarray and not value.dtype.hasobject:
        if value.nbytes > _LARGE:  # a checksum spares a copy
            return value.shape, zlib.crc32(value.ravel().view(np.uint8).data)
        return value.shape, value.tobytes()
    if kind is Undecided:
        return float(value.mean())
    if kind in _SEQUENCES and _ATOMS.issuperset(map(type, value)):
        return frozenset(value) if kind is set else tuple(value)
    if id(value) in above:  # it holds itself
        return "above", above.index(id(value))
    if (parts := parts_of(value)) is not None:
        above = *above, id(value)
        return kind.__name__, *[freeze(each, fixed, above) for pair in parts for each in pair]
    if isinstance(value, type | enum.Enum):
        return value
    try:
        return pickle.dumps(value)
    except Exception:  # then only its type can be compared
        return kind.__name__
