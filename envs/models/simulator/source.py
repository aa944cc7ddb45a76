"""What a model's code refers to, and those values in forms that compile."""

import ast
import dataclasses
import functools
import inspect
import keyword
import random
import textwrap
from collections import namedtuple
from collections.abc import Callable, Mapping
from enum import IntEnum
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any, TypeGuard

import numpy as np

from sojourn.envs.models.simulator.tape import BY_SOURCE
from sojourn.envs.support import bytecode
from sojourn.envs.support.errors import SojournError
from sojourn.envs.support.walker import GENERATORS, LIBRARIES, UNCHANGING, Walk, closure_of

_READING_OUTSIDE = {"open", "read_text", "read_bytes", "load", "loadtxt", "environ", "getenv"}


class UserCode:
    """The functions that some methods of a model call, and the attributes that they read."""

    def __init__(self, model: object, methods: tuple[str, ...], scheme: int = BY_SOURCE) -> None:
        self.model, self.scheme = model, scheme
        #: A function's place here is in the keys of its draws, which saved agents rely on.
        self.functions: list[FunctionType] = []
        self.attributes: dict[str, Any] = {}
        for name in methods:
            self._read_attribute(name)
        values = {name: frozen(value) for name, value in self.attributes.items()}
        data = {name: value for name, value in values.items() if is_data(value)}
        #: What compiled code gets as `self`. It has the `others` as constants.
        self.record = record(type(model).__name__, data)
        self.others = {name: value for name, value in values.items() if name not in data}
        self.digests = {name: digest(value) for name, value in values.items()}
        #: Whether the step, run in Python, may read more than is watched.
        self.reads_unseen = True
        self._watched = self._walk(model).texts

    @property
    def has_while_loop(self) -> bool:
        return any(bytecode.has_while_loop(function.__code__) for function in self.functions)

    @property
    def constants(self) -> object:
        """A digest of what compiling freezes: all that the code reaches, but packed attributes."""
        walk = self._walk([self.attributes[name] for name in self.others])
        return walk.digest if walk.is_complete else object()

    def _walk(self, data: object) -> Walk:
        kinds = type(self.model).__mro__[:-1]
        homes = (each.__module__ for each in (*self.functions, *kinds))
        return Walk(
            (self.functions, data),
            by_name=[self.model, *kinds],
            homes=[name for name in homes if name and name.partition(".")[0] not in UNCHANGING],
        )

    def start_watching(self) -> None:
        """Once the step has run. What it changed, such as a cache or a log, is no setting."""
        walk = self._walk(self.model)
        self._watched = dict(self._watched.items() & walk.texts.items())
        self.reads_unseen = not walk.is_complete or bool(walk.names & _READING_OUTSIDE)

    def changed_attributes(self) -> list[str]:
        now = {name: digest(frozen(getattr(self.model, name))) for name in self.attributes}
        return [name for name in now if now[name] != self.digests[name]]

    def has_changed(self) -> bool:
        is_same = self._watched.items() <= self._walk(self.model).texts.items()
        return not is_same or bool(self.changed_attributes())

    def _read_attribute(self, name: str) -> None:
        found = (vars(kind).get(name) for kind in type(self.model).__mro__)
        methods = [getattr(each, "__func__", each) for each in found]
        if name not in vars(self.model) and any(map(is_plain_function, methods)):
            for method in (each for each in methods if is_plain_function(each)):
                self._read_function(method, is_method=True)
        elif name not in self.attributes and hasattr(self.model, name):
            self.attributes[name] = getattr(self.model, name)
            self._note(self.attributes[name], f"self.{name}")

    def _read_function(self, function: FunctionType, is_method: bool = False) -> None:
        if function in self.functions:
            return
        self.functions.append(function)
        code, scope = function.__code__, scope_of(function)
        own = code.co_varnames[0] if is_method and code.co_argcount else None
        for name, attribute, is_local in bytecode.reads(code):
            is_inherited = inspect.isfunction(getattr(type(self.model), attribute or "", None))
            if attribute and (name == own or (name == "super()" and is_inherited)):
                self._read_attribute(attribute)
            elif name != own and not is_local and name in scope:
                self._note(value := scope[name], name)
                if attribute and inspect.ismodule(value):
                    self._note(getattr(value, attribute, None), f"{name}.{attribute}")

    def _note(self, value: object, name: str) -> None:
        owner = getattr(value, "__self__", value)
        if value is random or value is np.random or isinstance(owner, GENERATORS):
            raise SojournError(
                f"{type(self.model).__name__} draws from {name}, which no seed of Sojourn's "
                "reaches. Draw from the rng that step() is given."
            )
        if is_plain_function(value):
            self._read_function(value)


def scope_of(function: FunctionType) -> dict[str, Any]:
    return function.__globals__ | closure_of(function)


def is_plain_function(value: object) -> TypeGuard[FunctionType]:
    """One of the user's own, which is compiled along with the step that calls it."""
    return inspect.isfunction(value) and (value.__module__ or "").split(".")[0] not in LIBRARIES


def record(title: str, values: Mapping[str, Any]) -> Any:
    """A named tuple with the fields f0, f1 and so on. Its class has the names as `field_names`.

    An empty tuple comes last, since numba takes no empty record, and would loop over a uniform one.
    """
    fields = tuple(f"f{number}" for number in range(len(values) + 1))
    return _tuple_type(title, fields, tuple(values))(*values.values(), ())


@functools.cache
def _tuple_type(title: str, fields: tuple[str, ...], names: tuple[str, ...] = ()) -> Any:
    return type(title, (namedtuple(title, fields),), {"field_names": names})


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
            return _tuple_type("Record", tuple(kept))(**kept) if kept else value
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


class _Listing(ast.NodeTransformer):
    def visit_GeneratorExp(self, node: ast.GeneratorExp) -> ast.AST:
        self.generic_visit(node)
        return ast.copy_location(ast.ListComp(node.elt, node.generators), node)


def without_generators(function: FunctionType) -> Callable[..., Any]:
    """numba compiles `sum([... for ...])`, but not the same without its brackets.

    Nor does it know the instruction by which Python, from 3.12 on, looks up a method of `super()`.
    """
    code = function.__code__
    if not {"<genexpr>", "super"} & {*code.co_names, *(c.co_name for c in bytecode.codes_in(code))}:
        return function
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(code)))
    except (OSError, SyntaxError):
        return function
    ast.increment_lineno(_Listing().visit(tree), code.co_firstlineno - 1)
    tree.body += ast.parse("super").body  # once the module uses that name, it is an ordinary call
    for inner in compile(tree, code.co_filename, "exec").co_consts:
        if isinstance(inner, CodeType) and inner.co_name == code.co_name:
            return FunctionType(inner, scope_of(function), argdefs=function.__defaults__)
    return function
