"""What a model's code refers to, read from its bytecode, and those values in forms that compile."""

import ast
import dataclasses
import dis
import functools
import inspect
import itertools
import keyword
import random
import sys
import textwrap
from collections import namedtuple
from collections.abc import Callable, Iterator, Mapping
from enum import IntEnum
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any, TypeGuard

import numpy as np

from sojourn.envs.support.errors import SojournError

_OTHER_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_INSTALLED = ("numpy", "scipy", "numba", *sys.stdlib_module_names)
_DEEPEST = 4  # objects within objects


class Source:
    """The functions that some methods of a model can reach, and the attributes that they read."""

    def __init__(self, model: object, methods: tuple[str, ...]) -> None:
        self._model = model
        self.functions: list[FunctionType] = []
        self.attributes: list[str] = []
        #: The values of the globals that they read, to tell when they must be compiled again.
        self.constants: list[object] = []
        #: Each gives a digest of a global or an attribute as it is now.
        self.watchers: list[Callable[[], object]] = []
        for name in methods:
            self._read_attribute(name)

    @property
    def has_while_loop(self) -> bool:
        return any(_has_while_loop(function.__code__) for function in self.functions)

    def _read_attribute(self, name: str) -> None:
        found = (vars(kind).get(name) for kind in type(self._model).__mro__)
        methods = [getattr(each, "__func__", each) for each in found]
        if name not in vars(self._model) and any(map(is_plain_function, methods)):
            for method in (each for each in methods if is_plain_function(each)):
                self._read_function(method, is_method=True)
        elif name not in self.attributes and hasattr(self._model, name):
            self.attributes.append(name)
            self._watch_within(lambda: getattr(self._model, name))
            self._note(getattr(self._model, name), f"self.{name}")

    def _read_function(self, function: FunctionType, is_method: bool = False) -> None:
        if function in self.functions:
            return
        self.functions.append(function)
        code, scope = function.__code__, scope_of(function)
        own = code.co_varnames[0] if is_method and code.co_argcount else None
        for one, following in _pairs(code):
            name = one.argval[-1] if isinstance(one.argval, tuple) and one.argval else one.argval
            is_attribute = following.opname in ("LOAD_ATTR", "LOAD_METHOD")
            if one.opname.startswith(("LOAD_FAST", "LOAD_DEREF")) and own and name == own:
                if is_attribute:
                    self._read_attribute(following.argval)
            elif one.opname == "CALL" and is_attribute and "super" in code.co_names:
                if inspect.isfunction(getattr(type(self._model), following.argval, None)):
                    self._read_attribute(following.argval)
            elif one.opname in ("LOAD_GLOBAL", "LOAD_DEREF") and name in scope:
                value = scope[name]
                self._watch(functools.partial(_look_up, function, name))
                if inspect.ismodule(value) and is_attribute:
                    self._note(value, name)
                    self._watch(functools.partial(vars(value).get, following.argval))
                    value = getattr(value, following.argval, None)
                    name = f"{name}.{following.argval}"
                self._note(value, name)
                self.constants.append(digest(frozen(value)))

    def _watch(self, read: Callable[[], object]) -> None:
        self.watchers.append(lambda: digest(frozen(read())))
        self._watch_within(read)

    def _watch_within(self, read: Callable[[], object]) -> None:
        # A watcher is dropped if the step changes what it sees, as a cache deep inside might.
        self.watchers += [lambda: _fields(read(), 1), lambda: _fields(read(), _DEEPEST)]

    def _note(self, value: object, name: str) -> None:
        owner = getattr(value, "__self__", value)
        if value is random or value is np.random or isinstance(owner, _OTHER_GENERATORS):
            raise SojournError(
                f"{type(self._model).__name__} draws from {name}, which no seed of Sojourn's "
                "reaches. Draw from the rng that step() is given."
            )
        if is_plain_function(value):
            self._read_function(value)


def _pairs(code: CodeType) -> Iterator[tuple[dis.Instruction, dis.Instruction]]:
    steps = (
        each for each in dis.get_instructions(code) if each.opname not in ("EXTENDED_ARG", "COPY")
    )
    yield from itertools.pairwise(steps)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _pairs(inner)


def _has_while_loop(code: CodeType) -> bool:
    """A jump back to anything but the head of a `for`."""
    steps = list(dis.get_instructions(code))
    jumps = (each for each in steps if each.opcode in dis.hasjrel and each.argval <= each.offset)
    heads = (
        next(each for each in steps if each.offset >= jump.argval and each.opname != "EXTENDED_ARG")
        for jump in jumps
    )
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return any(head.opname != "FOR_ITER" for head in heads) or any(map(_has_while_loop, inner))


def scope_of(function: FunctionType) -> dict[str, Any]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return function.__globals__ | {name: cell.cell_contents for name, cell in cells}


def _look_up(function: FunctionType, name: str) -> object:
    if name not in (names := function.__code__.co_freevars):
        return function.__globals__.get(name)
    return (function.__closure__ or ())[names.index(name)].cell_contents


def is_plain_function(value: object) -> TypeGuard[FunctionType]:
    """One of the user's own, which is compiled along with the step that calls it."""
    return inspect.isfunction(value) and (value.__module__ or "").split(".")[0] not in _INSTALLED


@functools.cache
def record_type(names: tuple[str, ...]) -> Any:
    return namedtuple("Record", names)


def frozen(value: Any, depth: int = 3) -> Any:
    """Numbers, read-only arrays and named tuples of them, or else the value as it is."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer | float | np.floating):
        return int(value) if isinstance(value, int | np.integer) else float(value)
    if isinstance(value, type) and issubclass(value, IntEnum):
        value = dict(value.__members__)
    elif hasattr(value, "_asdict") and not isinstance(value, type):
        value = value._asdict()
    elif isinstance(value, SimpleNamespace) or dataclasses.is_dataclass(type(value)):
        value = getattr(value, "__dict__", None) or dataclasses.asdict(value)
    if isinstance(value, Mapping) and value and depth:
        if set(value) == set(range(len(value))):
            return frozen([value[key] for key in range(len(value))], depth - 1)
        if all(map(_is_field_name, value)):
            fields = {key: frozen(entry, depth - 1) for key, entry in value.items()}
            kept = {key: entry for key, entry in fields.items() if is_data(entry)}
            return record_type(tuple(kept))(**kept) if kept else value
    if isinstance(value, list | tuple | np.ndarray):
        return _as_array(value)
    return value


def _is_field_name(key: object) -> bool:
    is_name = isinstance(key, str) and key.isidentifier() and not keyword.iskeyword(key)
    return is_name and not str(key).startswith("_")


def _as_array(value: Any) -> Any:
    try:
        array = np.asarray(value)
    except ValueError:  # its rows differ in length
        return tuple(map(frozen, value))
    kind = {"b": bool, "i": np.int64, "u": np.int64, "f": np.float64}.get(array.dtype.kind)
    if kind is None:
        return value
    if array.ndim == 0:
        return array.item()
    array = np.array(array, kind, order="C")
    array.flags.writeable = False
    return array


def is_data(value: object) -> bool:
    """Whether a frozen value can be packed, rather than be a constant of the code."""
    if isinstance(value, tuple):
        return bool(value) and all(map(is_data, value))
    is_array = isinstance(value, np.ndarray) and value.dtype.kind in "bif"
    return is_array or isinstance(value, int | float)


def digest(value: Any) -> object:
    """Equal for frozen values that are the same."""
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, tuple):
        return type(value), *map(digest, value)
    try:
        hash(value)
    except TypeError:
        return repr(value)
    return type(value), value


def _fields(value: object, depth: int) -> object:
    """A digest of what a container, an object or a class holds. `frozen` keeps only the numbers."""
    if isinstance(value, type):  # Python adds entries of its own, as when it is first pickled
        held = [entry for key, entry in vars(value).items() if key[0] != "_"]
    elif isinstance(value, list | tuple):
        held = [] if all(np.isscalar(each) for each in value[:1]) else list(value)
    elif isinstance(value, Mapping):
        held = list(value.values())
    else:
        is_code = inspect.ismodule(value) or inspect.isroutine(value)
        held = [] if is_code else list(getattr(value, "__dict__", {}).values())
    inner = [_fields(each, depth - 1) for each in held if _is_own(each)] if depth > 1 else []
    return digest(tuple(held)), inner


def _is_own(value: object) -> bool:
    """A container, or an object of the user's. Those of other libraries keep caches."""
    is_container = isinstance(value, list | tuple | Mapping | SimpleNamespace)
    return is_container or type(value).__module__.split(".")[0] not in (*_INSTALLED, "sojourn")


class _Listing(ast.NodeTransformer):
    def visit_GeneratorExp(self, node: ast.GeneratorExp) -> ast.AST:
        self.generic_visit(node)
        return ast.copy_location(ast.ListComp(node.elt, node.generators), node)


def without_generators(function: FunctionType) -> Callable[..., Any]:
    """numba compiles `sum([... for ...])`, but not the same without its brackets."""
    code = function.__code__
    if not any(getattr(inner, "co_name", "") == "<genexpr>" for inner in code.co_consts):
        return function
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(code)))
    except (OSError, SyntaxError):
        return function
    ast.increment_lineno(_Listing().visit(tree), code.co_firstlineno - 1)
    for inner in compile(tree, code.co_filename, "exec").co_consts:
        if isinstance(inner, CodeType) and inner.co_name == code.co_name:
            return FunctionType(inner, scope_of(function), argdefs=function.__defaults__)
    return function
