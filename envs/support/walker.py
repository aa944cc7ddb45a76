"""All that a user's object or function can reach: its data, its code, and what that code reads.

An object leads to its attributes and its class, and a function to its closure and its globals. A
module leads to those members that any code on the way mentions. A library's code ends the walk, and
its objects lead to what pickle would store. No path, line number or address is taken in, so
another process gets the same digest.
"""

import copyreg
import functools
import hashlib
import inspect
import io
import marshal
import pickle
import random
import sys
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from importlib.util import resolve_name
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

from sojourn.envs.support import bytecode
from sojourn.envs.support.user_files import is_user_file

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
LIBRARIES = frozenset(["numpy", "scipy", "numba", *sys.stdlib_module_names])
UNCHANGING = LIBRARIES | {"gymnasium", "sojourn", "torch"}
_ATOMS = frozenset([type(None), bool, int, float, complex, str, bytes, range])
_MOST_VALUES = 500_000
_LONG = 64  # entries, past which a container of plain values is taken as one value
# Where a wrapper keeps its function.
_WRAPPED = ("py_func", "__wrapped__")
# What Python and Gymnasium note along the way.
_INCIDENTAL = ("_abc_impl", "_np_random", "_np_random_seed", "__annotate__", "__annotate_func__")
# With these, code can read an attribute that it does not name, or any variable at all.
_REFLECTING = frozenset(["getattr", "vars", "attrgetter", "getmembers", "__dict__"])
_EVALUATING = frozenset(["eval", "exec", "globals", "__import__"])

_Parts = Iterable[tuple[str, Any]]


class Walk:
    """A walk from `root`. The user's code is followed, and that of environments.

    Args:
        by_name: Objects and classes that lead, as modules do, only to members that are mentioned.
        homes: The names of installed modules whose code is to be followed too.
    """

    def __init__(
        self, root: object, by_name: Collection[object] = (), homes: Iterable[str] = ()
    ) -> None:
        #: What was found, by a path such as "[0].settings.rate". Equal texts mean equal values.
        self.texts: dict[str, str] = {}
        #: The objects that were reached, with their paths, by id.
        self.objects: dict[int, tuple[str, Any]] = {}
        self.functions: list[FunctionType] = []
        #: The values of the globals that they read.
        self.globals: dict[str, Any] = {}
        #: The globals and attributes that they mention.
        self.names = {"__getattr__", "__getattribute__"}
        #: False if something on the way cannot be looked into, or if there is too much.
        self.is_complete = True
        self._by_name, self._homes = set(map(id, by_name)), set(homes)
        self._unread: list[tuple[str, dict[str, Any]]] = []
        waiting = deque([("", root)])
        while waiting and len(self.texts) < _MOST_VALUES:
            path, value = waiting.popleft()
            self.texts[path], parts = self._visit(path, value)
            waiting.extend((path + step, part) for step, part in parts)
            if not waiting:
                waiting.extend(self._newly_mentioned())
        self.is_complete &= not waiting

    @property
    def digest(self) -> str:
        return _digest(repr(self.texts).encode(errors="backslashreplace"))

    @property
    def namespaces(self) -> list[dict[str, Any]]:
        """The globals of each module whose code was followed."""
        return list({id(each.__globals__): each.__globals__ for each in self.functions}.values())

    def _newly_mentioned(self) -> _Parts:
        for path, members in self._unread:
            for name in sorted(members.keys() & self.names):
                yield f"{path}.{name}", members.pop(name)
            if self.names & _REFLECTING:
                yield from ((path + step, part) for step, part in _members(members))
                members.clear()

    def _visit(self, path: str, value: Any) -> tuple[str, _Parts]:
        kind = type(value)
        if kind in _ATOMS:
            return repr(value), ()
        if kind not in (tuple, frozenset):  # equal constants may or may not be one object
            if id(value) in self.objects:
                return f"same as {self.objects[id(value)][0]}", ()
            self.objects[id(value)] = path, value
        try:
            return self._open(path, value, kind)
        except Exception:  # it is the user's object, or a library's
            is_idle = kind.__module__ == "_thread" or _is_log(value)
            self.is_complete &= is_idle
            return kind.__name__, ()

    def _open(self, path: str, value: Any, kind: Any) -> tuple[str, _Parts]:
        if isinstance(value, GENERATORS):  # every run seeds its own
            return "generator", ()
        if kind in (list, tuple, set, frozenset, dict, MappingProxyType):
            return _entries(value)
        if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
            return f"{value.dtype}{value.shape}{_digest(value.ravel().view(np.uint8).data)}", ()
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, ModuleType):
            return self._module(path, value.__name__, dict(vars(value))), ()
        if isinstance(value, type):
            return self._class(path, value)
        if id(value) in self._by_name:
            members = {name: x for name, x in vars(value).items() if not _is_ours(name, x)}
            self._unread.append((path, members))
            return kind.__name__, [(".__class__", kind)]
        if isinstance(value, property | functools.cached_property):
            return "property", [(".get", value.fget if isinstance(value, property) else value.func)]
        is_plain = self._follows_class(kind) or isinstance(value, gym.Space)
        if is_plain and kind.__new__ is object.__new__:
            state: Any = object.__getstate__(value) or {}  # its own method may leave some out
            members = {**(state[0] or {}), **state[1]} if isinstance(state, tuple) else state
            return _names(members), [(".__class__", kind), *_members(members)]
        if isinstance(value, MethodType):
            return "method", [(".func", value.__func__), (".self", value.__self__)]
        is_wrapper = kind is classmethod or (callable(value) and kind is not functools.partial)
        for name in _WRAPPED if is_wrapper else ():
            if inspect.getattr_static(value, name, None) is not None:
                return kind.__name__, [(".func", getattr(value, name))]
        return _as_pickled(value)

    def _function(self, function: FunctionType) -> tuple[str, _Parts]:
        code, space = function.__code__, function.__globals__
        given = {"(defaults)": (function.__defaults__, function.__kwdefaults__), **vars(function)}
        if not self._follows(space.get("__name__"), space):
            held = {**given, **closure_of(function)} if "<locals>" in code.co_qualname else {}
            return _installed(space["__name__"], code.co_qualname), _all(held)
        self.functions.append(function)
        self.names |= bytecode.all_names(code)
        named = bytecode.global_names(code)
        self.is_complete &= not named & _EVALUATING - space.keys()
        self.globals |= (read := {name: space[name] for name in sorted(named & space.keys())})
        given |= read | closure_of(function)
        for name in bytecode.imported_names(code):
            with suppress(ImportError, KeyError):
                module = sys.modules[resolve_name(name, space.get("__package__"))]
                if self._follows(module.__name__, vars(module)):
                    given[f"(import {name})"] = module
        return _code_digest(code), _all(given)

    def _module(self, path: str, name: str, members: dict[str, Any]) -> str:
        is_followed = self._follows(name, members)
        if is_followed or name.partition(".")[0] not in UNCHANGING:
            self._unread.append((path, members))
        return name + _names(members) if is_followed else _installed(name, "")

    def _class(self, path: str, kind: type) -> tuple[str, _Parts]:
        if id(kind) in self._by_name:
            self._unread.append((path, dict(vars(kind))))
            return kind.__name__, [(".__bases__", kind.__bases__)]
        if not self._follows_class(kind):
            return _installed(kind.__module__, kind.__qualname__), ()
        return kind.__name__, [(".__bases__", kind.__bases__), *_members(vars(kind))]

    def _follows_class(self, kind: type) -> bool:
        name = kind.__module__
        if issubclass(kind, gym.Env) and not name.startswith(("gymnasium.core", "sojourn.")):
            self._homes.add(name)
        return self._follows(name, getattr(sys.modules.get(name), "__dict__", {}))

    def _follows(self, module: str | None, members: Mapping[str, Any]) -> bool:
        return module in self._homes or _is_users(module, members.get("__file__"))


def closure_of(function: FunctionType) -> dict[str, Any]:
    """The variables that it takes from the functions round it. One not yet bound is None."""
    found = dict.fromkeys(function.__code__.co_freevars)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            found[name] = cell.cell_contents
    return found


@functools.cache
def _is_users(module: str | None, file: str | None) -> bool:
    if file is None:  # a notebook, a folder with no __init__.py, or a module built into Python
        return (module or "").partition(".")[0] not in UNCHANGING
    return module in ("__main__", "__mp_main__") or is_user_file(file)


def _is_ours(name: str, value: object) -> bool:
    """What Sojourn keeps on a model, such as its table."""
    return name[0] == "_" and type(value).__module__.startswith("sojourn.")


def _entries(container: Any) -> tuple[str, _Parts]:
    text = f"{type(container).__name__} of {len(container)}"
    if len(container) > _LONG:
        with suppress(ValueError):
            return text + _digest(marshal.dumps(container, 2)), ()  # that version notes no ids
    if isinstance(container, Mapping):
        keys = [repr(k) if type(k) in _ATOMS else f"#{at}" for at, k in enumerate(container)]
        values = zip((f"[{key}]" for key in keys), container.values(), strict=True)
        return text, [(".keys", tuple(container)), *values]
    if isinstance(container, set | frozenset):
        container = sorted(container, key=lambda member: Walk(member).digest)
    return text, [(f"[{at}]", entry) for at, entry in enumerate(container)]


def _all(members: Mapping[str, Any]) -> _Parts:
    return [(f".{name}", members[name]) for name in sorted(members)]


def _members(members: Mapping[str, Any]) -> _Parts:
    """Without what only describes a class or a module."""
    kept = {name: each for name, each in members.items() if callable(each) or name[:2] != "__"}
    return _all({name: each for name, each in kept.items() if name not in _INCIDENTAL})


def _names(members: Mapping[str, Any]) -> str:
    return "".join(step for step, _ in _members(members))


def _as_pickled(value: Any) -> tuple[str, _Parts]:
    reducer = copyreg.dispatch_table.get(type(value))
    reduced = reducer(value) if reducer else value.__reduce_ex__(pickle.HIGHEST_PROTOCOL - 1)
    if isinstance(reduced, str):
        return reduced, ()
    parts = tuple(list(each) if isinstance(each, Iterator) else each for each in reduced[:5])
    return type(value).__name__, [(".pickled", parts)]


def _is_log(value: object) -> bool:
    return isinstance(value, io.IOBase) and (value.closed or value.writable())


@functools.lru_cache(4096)
def _code_digest(code: CodeType) -> str:
    constants = [_code_digest(c) if isinstance(c, CodeType) else c for c in code.co_consts]
    shape = code.co_argcount, code.co_kwonlyargcount, code.co_varnames
    return Walk((shape, code.co_code, code.co_exceptiontable, code.co_names, constants)).digest


@functools.cache
def _installed(module: str, name: str) -> str:
    """Installed code goes by name, but a new release of it is a change too."""
    file = str(getattr(sys.modules.get(module), "__dict__", {}).get("__file__"))
    if module.partition(".")[0] not in ("sojourn", *sys.stdlib_module_names):
        with suppress(OSError):  # as inside a zip archive
            name += _digest(Path(file).read_bytes()) if file.endswith(".py") else ""
    return f"{module}.{name}"


def _digest(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()
