"""The user's own problem as a parcel for workers, which may have none of the user's files.

The problem is made in the calling process, and pickled with the code of every local module that it
uses. Parcels go through pipes and Dask alone. None is ever stored, so no file can make one run.
"""

import base64
import contextlib
import functools
import importlib
import importlib.util
import io
import linecache
import pickle
import sys
from collections.abc import Iterator, Mapping
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle  # type: ignore[import-untyped]

from sojourn.envs.support.bytecode import imported_names
from sojourn.envs.support.errors import SojournError
from sojourn.envs.support.user_files import importing, is_user_file, user_path

_CACHED = type(functools.cache(len))
_MACHINERY = ("__builtins__", "__loader__", "__spec__", "__cached__")


class Parcel(NamedTuple):
    content: Any
    #: The local modules that its functions import only when they run.
    modules: Mapping[str, ModuleType] = {}
    #: For the module of each of its functions, the name of the file.
    files: Mapping[str, str] = {}
    #: The lines of those files, from which a `Simulator` may be compiled.
    sources: Mapping[str, list[str]] = {}

    @contextlib.contextmanager
    def at_home(self) -> Iterator[None]:
        """Let the code find its modules and its source, as it did where it was packed."""
        absent = {name: ModuleType(name) for name in self.files if name not in sys.modules}
        for name, module in absent.items():
            module.__file__ = self.files[name]
        cached = {file: (0, None, lines, file) for file, lines in self.sources.items()}
        with _patched(sys.modules, {**absent, **self.modules}), _patched(linecache.cache, cached):
            yield


class Packer(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles the user's classes, functions and modules by value."""

    def __init__(self) -> None:
        self.buffer = io.BytesIO()
        super().__init__(self.buffer)
        self.functions: list[FunctionType] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _CACHED) and self._is_copied(value.__wrapped__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, functools.cached_property):  # it holds a lock
            return functools.cached_property, (value.func,), {"attrname": value.attrname}
        if isinstance(value, ModuleType) and user_path(value):
            # Its members follow the module itself, since modules may import each other.
            members = {key: each for key, each in vars(value).items() if key not in _MACHINERY}
            members["__file__"] = user_path(value)
            members |= {"__path__": []} if "__path__" in members else {}
            return ModuleType, (value.__name__,), members
        with _by_value(value):
            parts = super().reducer_override(value)
        if parts is NotImplemented:
            return parts
        if isinstance(value, FunctionType):
            self.functions.append(value)
        elif len(parts) > 2:
            # Without its tracking id, a class is made anew. With it, unpickling would overwrite
            # the methods of the user's own class here, and reuse an older version on a worker.
            *description, _, extra = parts[1]
            return parts[0], (*description, None, extra), *parts[2:]
        return parts

    def _is_copied(self, function: Any) -> bool:
        name = function.__module__
        return name == "__main__" or name not in sys.modules or bool(user_path(sys.modules[name]))


def pack(content: Any) -> str:
    parcel, count = Parcel(content), -1
    while True:  # each round finds what the functions of the one before need
        packer = Packer()
        try:
            packer.dump(parcel)
        except (pickle.PicklingError, TypeError, AttributeError, RecursionError) as error:
            raise SojournError(
                f"It cannot be sent to a worker ({error}). Keep open files, locks and connections "
                "out of its attributes and of the globals that it reads."
            ) from error
        if len(packer.functions) <= count:
            return base64.b64encode(packer.buffer.getvalue()).decode()
        count = len(packer.functions)
        modules = [pair for each in packer.functions for pair in _late_imports(each).items()]
        homes = [(each.__module__, each.__code__.co_filename) for each in packer.functions]
        linecache.checkcache()
        parcel = Parcel(
            content,
            dict(sorted(modules, key=lambda pair: pair[0])),
            {name: file for name, file in homes if name and is_user_file(file)},
            {file: linecache.getlines(file) for _, file in homes},
        )


def unpack(text: str) -> Parcel:
    parcel: Parcel = pickle.loads(base64.b64decode(text))
    return parcel


@contextlib.contextmanager
def _patched(entries: dict[str, Any], changes: dict[str, Any]) -> Iterator[None]:
    hidden = {key: entries[key] for key in changes if key in entries}
    entries.update(changes)
    try:
        yield
    finally:
        for key in changes:
            entries.pop(key, None)
        entries.update(hidden)


@contextlib.contextmanager
def _by_value(value: Any) -> Iterator[None]:
    """cloudpickle's list of modules to copy belongs to the whole process, so it is put back."""
    module = sys.modules.get(value.__module__) if isinstance(value, type | FunctionType) else None
    listed = cloudpickle.list_registry_pickle_by_value()
    if module is None or not user_path(module) or module.__name__ in listed:
        yield
        return
    cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        cloudpickle.unregister_pickle_by_value(module)


def _late_imports(function: FunctionType) -> dict[str, ModuleType]:
    package, found = function.__globals__.get("__package__"), {}
    for name in imported_names(function.__code__):
        with contextlib.suppress(Exception):  # then the function fails too, if it gets that far
            name = importlib.util.resolve_name(name, package)
            top = importlib.util.find_spec(name.partition(".")[0])
            if top is not None and (top.origin is None or is_user_file(top.origin)):
                with importing():
                    found[name] = importlib.import_module(name)
    return found


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
