"""Compiling a `Rule`'s function, which may return an index or the parts of an action."""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.extending import overload

from sojourn.envs.engine.dynamics import IN_PARTS
from sojourn.envs.engine.jit import FLOATS, INTS, address_of
from sojourn.envs.engine.process import Process, action_grid, is_numbered, state_grid
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError

#: (parameters, state) -> an index
RULE_SIGNATURE = types.int64(FLOATS, INTS)
#: (parameters, state, its values, room for the action's values) -> an index, or IN_PARTS
PARTS_SIGNATURE = types.int64(FLOATS, INTS, FLOATS, FLOATS)


def rule_address(function: Callable[..., Any], model: Process) -> tuple[int, bool]:
    """Where its code is, and whether that has RULE_SIGNATURE rather than PARTS_SIGNATURE."""
    may_index = is_numbered(model) and not action_grid(model).is_real.any()
    return _compiled(function, bool(state_grid(model).is_real.any()), may_index)


@functools.cache
def _compiled(function: Callable[..., Any], sees_reals: bool, may_index: bool) -> tuple[int, bool]:
    refusal = None
    if may_index and not sees_reals:
        try:
            return address_of(function, RULE_SIGNATURE), True
        except SojournError as error:
            refusal = error
    jitted = numba.njit(
        getattr(function, "py_func", function), boundscheck=True, error_model="numpy"
    )

    def of_wholes(parameters: Floats, state: Ints, values: Floats, parts: Floats) -> int:
        return _deliver(jitted(parameters, state), parts, may_index)

    def of_reals(parameters: Floats, state: Ints, values: Floats, parts: Floats) -> int:
        return _deliver(jitted(parameters, values), parts, may_index)

    call = of_reals if sees_reals else of_wholes
    call.__qualname__ = getattr(function, "__qualname__", "A Rule's function")
    try:
        return address_of(numba.njit(call), PARTS_SIGNATURE), False
    except SojournError as error:
        raise refusal or error from None


def _deliver(answer: Any, parts: Floats, may_index: bool) -> int:
    raise NotImplementedError  # only its overload is ever called


def _write(answer: Any, parts: Floats, at: int) -> int:
    raise NotImplementedError


@overload(_deliver, strict=False)  # type: ignore[untyped-decorator]
def _deliver_by_type(answer: Any, parts: Any, may_index: Any) -> Any:
    def of_parts(answer: Any, parts: Floats, may_index: bool) -> int:
        if _write(answer, parts, 0) != len(parts):
            raise SojournError("A Rule's function must give one number for each part of an action.")
        return IN_PARTS

    def of_a_number(answer: Any, parts: Floats, may_index: bool) -> int:
        return min(int(answer), IN_PARTS - 1) if may_index else _deliver((answer,), parts, False)

    return of_a_number if isinstance(answer, types.Number | types.Boolean) else of_parts


@overload(_write, strict=False)  # type: ignore[untyped-decorator]
def _write_by_type(answer: Any, parts: Any, at: Any) -> Any:
    """Put the numbers of any nest end to end, as far as there is room. Return where they end."""

    def of_a_number(answer: Any, parts: Floats, at: int) -> int:
        if at < len(parts):
            parts[at] = answer
        return at + 1

    def of_an_array(answer: Any, parts: Floats, at: int) -> int:
        return _write(answer.flat, parts, at)

    def of_like_entries(answer: Any, parts: Floats, at: int) -> int:
        for entry in answer:
            at = _write(entry, parts, at)
        return at

    def of_unlike_entries(answer: Any, parts: Floats, at: int) -> int:
        return _write(answer[1:], parts, _write(answer[0], parts, at))

    if isinstance(answer, types.Number | types.Boolean | types.IntEnumMember):
        return of_a_number if not isinstance(answer, types.IntEnumMember) else _of_a_label
    if isinstance(answer, types.Array):
        return of_an_array
    return of_unlike_entries if isinstance(answer, types.Tuple) else of_like_entries


def _of_a_label(answer: Any, parts: Floats, at: int) -> int:
    return _write(answer.value, parts, at)
