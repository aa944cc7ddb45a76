"""Compiling a simulator's `step`, `legal` and `ends` into two kernels that the engine can call."""

import inspect
import math
import re
import warnings
from collections import namedtuple
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numba import types

from sojourn.envs.engine.dynamics import REWARD, REWARD_RATE, TIME, TIME_CV
from sojourn.envs.engine.jit import NOT_FOR_PYTHON, address_of, by_types
from sojourn.envs.engine.packing import unpacker
from sojourn.envs.models.simulator.compiled_parts import round_reals, viewer
from sojourn.envs.models.simulator.parts import PartForm
from sojourn.envs.models.simulator.rewriting import Member, dot, pipeline_for
from sojourn.envs.models.simulator.runner import USER_METHODS
from sojourn.envs.models.simulator.source import (
    UserCode,
    digest,
    frozen,
    is_plain_function,
    without_generators,
)
from sojourn.envs.models.simulator.stepper import LEGAL_SIGNATURE, STEP_SIGNATURE, unpack_stepper
from sojourn.envs.support.arrays import Floats
from sojourn.envs.support.errors import SojournError

T = TypeVar("T")
Shape = tuple[tuple[str, PartForm], ...]
# Inlined, the user's code is seen to own no arrays, so it counts no references.
_INNER: dict[str, Any] = {"forceinline": True, **NOT_FOR_PYTHON}
_SITES = 1 << 20  # keys of draws, set aside for each function


class Addresses(NamedTuple):
    step: int
    legal: int


class NotCompiledError(Exception):
    """Its message is a clause with the place in the user's code, and the reason."""


_compiled: dict[object, Any] = {}


def compiled(build: Callable[..., T], code: UserCode, scheme: int, *settings: object) -> T:
    """`build(scope, *settings)`. Models that differ only in sizes and numbers share the result."""
    key = (
        (type(code.model), *code.functions, code.constants),
        (*code.data, numba.typeof(code.fields)),
        (*code.others, digest(tuple(code.others.values()))),
        (build, scheme, *settings),
        tuple(type(each) for each in code.attributes.values() if not np.isscalar(each)),
    )
    if key not in _compiled:
        try:
            with warnings.catch_warnings(action="ignore", category=numba.NumbaWarning):
                _compiled[key] = build(Scope(code, scheme), *settings)
        except Exception as error:  # numba fails in many ways on code that it cannot type
            _compiled[key] = NotCompiledError(_explain(error, code))
    found = _compiled[key]
    if isinstance(found, NotCompiledError):
        raise found
    return cast(T, found)


class Scope:
    def __init__(self, code: UserCode, scheme: int) -> None:
        self._kind, self._code, self.scheme = type(code.model), code, scheme
        fields = [f"f{number}" for number in range(len(code.fields))]
        self.attributes_type: Any = namedtuple(self._kind.__name__, fields)  # type: ignore[misc]
        self.unpack_self = unpacker(self.attributes_type(*code.fields))
        self._pipeline = pipeline_for(self)
        self._jitted: dict[FunctionType, Any] = {}

    def method(self, name: str) -> Any:
        return self._jit(getattr(self._kind, name))

    def member(self, name: str, above: Callable[..., Any] | None = None) -> Member | None:
        if name in self._code.data:
            return Member(list(self._code.data).index(name), held=self._code.attributes[name])
        if name in self._code.others:
            return Member(None, self.constant(self._code.others[name]))
        kinds = list(self._kind.__mro__)
        if above is not None:
            owner = self._original(above)
            kinds = kinds[1 + [owner in vars(each).values() for each in kinds].index(True) :]
        found = next((vars(each)[name] for each in kinds if name in vars(each)), None)
        if isinstance(found, staticmethod):
            return Member(None, self.constant(found.__func__))
        return Member(None, self._jit(found), True) if inspect.isfunction(found) else None

    def constant(self, value: Any) -> Any:
        for original, substitute in _SUBSTITUTES:
            if value is original:
                return self._jit(substitute) if substitute is not dot else dot
        if is_plain_function(value):
            return self._jit(value)
        is_plain_tuple = isinstance(value, tuple) and not hasattr(value, "_fields")
        return value if is_plain_tuple else frozen(value)

    def site(self, function: Callable[..., Any]) -> int:
        original, known = self._original(function), self._code.functions
        return _SITES * (known.index(original) if original in known else len(known))

    def _original(self, function: Callable[..., Any]) -> FunctionType:
        return next(key for key, jitted in self._jitted.items() if jitted.py_func is function)

    def _jit(self, function: Any) -> Any:
        if function not in self._jitted:
            compile_it = numba.njit(boundscheck=True, pipeline_class=self._pipeline, **_INNER)
            self._jitted[function] = compile_it(without_generators(function))
        return self._jitted[function]


def step_and_legal(scope: Scope, state: Shape, action: Shape, bare: bool) -> Addresses:
    """With `bare`, the step takes the action's only part in place of the whole."""
    step, legal, ends = map(scope.method, USER_METHODS)
    unpack_self, state_of, action_of = scope.unpack_self, viewer(state), viewer(action, bare)
    has_reals = any(form.is_real for _, form in state)

    def run_step(packed: Floats) -> int:
        at = unpack_stepper(packed)
        model = unpack_self(at.attributes)
        parts = state_of(at.state, at.state_reals, at.state_edges)
        answer = step(model, parts, action_of(at.action, at.action_reals, at.action_edges), at.rng)
        _write_answer(at.answer, answer)
        if has_reals:
            round_reals(at.state, at.state_reals)
        return 1 if ends(model, parts) else 0

    def is_legal(packed: Floats, count: int) -> int:
        at = unpack_stepper(packed)
        model = unpack_self(at.attributes)
        parts = state_of(at.state, at.state_reals, at.state_edges)
        for offset in range(count):
            chosen = action_of(at.action, at.action_reals, at.action_edges)
            at.allowed[offset] = 1 if legal(model, parts, chosen) else 0
            at.action[len(at.action) - 1] += 1
        return 0

    return Addresses(
        address_of(numba.njit(run_step, **NOT_FOR_PYTHON), STEP_SIGNATURE),
        address_of(numba.njit(is_legal, **NOT_FOR_PYTHON), LEGAL_SIGNATURE),
    )


@by_types
def _write_answer(numbers: Floats, answer: Any) -> Any:
    length = len(answer) if isinstance(answer, types.BaseTuple) else 0
    rate, cv = (place if length > place else 0 for place in (2, 3))

    def of_a_reward(numbers: Floats, answer: Any) -> Any:
        numbers[REWARD], numbers[TIME] = float(answer), 1.0
        numbers[REWARD_RATE] = numbers[TIME_CV] = 0.0

    def of_a_stay(numbers: Floats, answer: Any) -> Any:
        numbers[REWARD], numbers[TIME] = answer[0], answer[1]
        numbers[REWARD_RATE] = answer[rate] if rate else 0.0
        numbers[TIME_CV] = answer[cv] if cv else 0.0

    return of_a_stay if 2 <= length <= 4 else of_a_reward


#: What step functions often call, and numba lacks or has only for some types.
_SUBSTITUTES: list[tuple[Any, Any]] = [
    (np.dot, dot),
    (np.clip, lambda values, low, high: np.minimum(np.maximum(values, low), high)),
    (np.array, lambda values, dtype=None: np.asarray(values, dtype).copy()),
    (any, lambda values: bool(np.asarray(values).any())),
    (all, lambda values: bool(np.asarray(values).all())),
    (math.prod, lambda values: np.asarray(values).prod()),
]


def _explain(error: Exception, code: UserCode) -> str:
    """numba reports the innermost failure first."""
    cause = error.__cause__ if isinstance(error, SojournError) and error.__cause__ else error
    text = re.sub(r"\x1b\[\d+m", "", str(cause))
    files = {function.__code__.co_filename for function in code.functions}
    places = re.findall(r'File "([^"]+)", line (\d+)| (?:at|from) (\S+) \((\d+)\)', text)
    first = code.functions[0].__code__
    place = first.co_filename, str(first.co_firstlineno)
    for shown, line in ((a or c, b or d) for a, b, c, d in places):
        if matching := [name for name in files if name.endswith(shown.lstrip("./"))]:
            place = matching[0], line
            break
    lines = (line.strip() for line in text.splitlines())
    reason = next((each for each in lines if each and not each.startswith("Failed in")), "")
    if opcode := re.search(r"unsupported opcode \((\w+)\)", reason):
        reason = f"numba lacks a statement of this kind, with the instruction {opcode[1]}"
    reason = reason.removesuffix(" found for signature:")
    return f"line {place[1]} of {Path(place[0]).name} does not compile ({reason[:160]})"
