"""A digest of all that a parcel holds: the user's code, the constants it reads, and its data.

It follows the same reductions as the pickle does, so it misses nothing that a worker is sent. The
pickle's own bytes would not do: they hold paths, line numbers, and sets in an order of the day.
"""

import functools
import hashlib
import pickle
import random
import sys
from collections.abc import Iterator
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import numpy as np

from sojourn.envs.support.shipping import Packer

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, TypeVar)
# Every run seeds its own, and a generator that nobody seeded differs each time that it is made.
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
# Where code is kept and how it is described, and what Python and Gymnasium note along the way.
_INCIDENTAL = {
    *("__file__", "__path__", "__doc__", "__firstlineno__", "__annotations__", "__slotnames__"),
    *("__warningregistry__", "_cloudpickle_submodules", "_np_random", "_np_random_seed"),
}


def fingerprint(value: object) -> str:
    digest = hashlib.sha256()
    for token in _Walk().tokens(value):
        digest.update(b"%d:%b" % (len(token), token))
    return digest.hexdigest()


class _Walk:
    def __init__(self) -> None:
        self._packer = Packer()
        self._seen: dict[int, tuple[int, object]] = {}  # the object is kept, and so its id too

    def tokens(self, value: Any) -> Iterator[bytes]:
        kind = type(value)
        if kind in _PLAIN:
            yield repr(value).encode(errors="backslashreplace")
        elif isinstance(value, _GENERATORS):
            yield b"generator"
        elif kind is not tuple and id(value) in self._seen:
            yield b"again %d" % self._seen[id(value)][0]
        else:
            if kind not in (tuple, frozenset):  # equal constants may or may not be one object
                self._seen[id(value)] = len(self._seen), value
            parts = self._parts(value)
            yield f"{kind.__name__} of {len(parts)}".encode()
            for part in parts:
                yield from self.tokens(part)

    def _parts(self, value: Any) -> list[Any]:
        kind = type(value)
        if kind in (list, tuple):
            return list(value)
        if kind is dict:
            return [pair for pair in value.items() if pair[0] not in _INCIDENTAL]
        if kind in (set, frozenset):
            return sorted(value, key=_order_in_a_set)
        if kind is CodeType:
            shape = value.co_argcount, value.co_kwonlyargcount, value.co_varnames
            return [shape, value.co_code, value.co_exceptiontable, value.co_names, value.co_consts]
        if kind is np.ndarray and not value.dtype.hasobject:
            return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()]
        if isinstance(getattr(value, "py_func", None), FunctionType):  # numba adds a random id
            return [value.py_func]
        reduced = self._packer.reducer_override(value)
        if reduced is NotImplemented:
            if isinstance(value, ModuleType):
                return [value.__name__, _file_digest(value.__name__)]
            if isinstance(value, type | FunctionType):
                return [value.__module__, value.__qualname__, _file_digest(value.__module__)]
            reducer = self._packer.dispatch_table.get(kind)
            reduced = (
                reducer(value) if reducer else value.__reduce_ex__(pickle.HIGHEST_PROTOCOL - 1)
            )
        if isinstance(reduced, str):
            return [reduced]
        if isinstance(value, BuiltinFunctionType):
            return list(reduced[1])
        return [list(part) if isinstance(part, Iterator) else part for part in reduced[:5]]


def _order_in_a_set(member: object) -> str:
    return repr(member) if type(member) in (*_PLAIN, tuple) else fingerprint(member)


def _file_digest(module: str) -> bytes:
    """Installed code goes by name, but a new release of it is a change too."""
    name = vars(sys.modules[module]).get("__file__") if module in sys.modules else None
    ours = module.partition(".")[0] in ("sojourn", "cloudpickle", *sys.stdlib_module_names)
    return b"" if ours or not str(name).endswith(".py") else _digest_of(name)


@functools.cache
def _digest_of(name: str) -> bytes:
    try:
        return hashlib.sha256(Path(name).read_bytes()).digest()
    except OSError:  # as inside a zip archive
        return b""
