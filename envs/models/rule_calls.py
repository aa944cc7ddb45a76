"""Compiling a `Rule`'s function, which may return an index or the parts of an action."""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba import types

from sojourn.envs.engine.dynamics import IN_PARTS
from sojourn.envs.engine.jit import FLOATS, INTS, address_of, by_types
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
    plain = getattr(function, "py_func", function)
    jitted = numba.njit(plain, boundscheck=True, error_model="numpy")

    def of_wholes(parameters: Floats, state: Ints, values: Floats, parts: Floats) -> Any:
        return _deliver(jitted(parameters, state), parts, may_index)

    def of_reals(parameters: Floats, state: Ints, values: Floats, parts: Floats) -> Any:
        return _deliver(jitted(parameters, values), parts, may_index)

    call = of_reals if sees_reals else of_wholes
    call.__qualname__ = getattr(function, "__qualname__", "A Rule's function")
    try:
        return address_of(numba.njit(call), PARTS_SIGNATURE), False
    except SojournError as error:
        raise refusal or error from None


@by_types
def _deliver(answer: Any, parts: Floats, may_index: bool) -> Any:
    def of_parts(answer: Any, parts: Floats, may_index: bool) -> Any:
        if write_flat(answer, parts, 0) != len(parts):
            raise SojournError("A Rule's function must give one number for each part of an action.")
        return IN_PARTS

    def of_a_number(answer: Any, parts: Floats, may_index: bool) -> Any:
        return min(int(answer), IN_PARTS - 1) if may_index else _deliver((answer,), parts, False)

    return of_a_number if isinstance(answer, types.Number | types.Boolean) else of_parts


@by_types
def write_flat(nest: Any, row: Floats, at: int) -> Any:
    """Put the numbers of any nest end to end, as far as there is room. Return where they end."""

    def of_a_number(nest: Any, row: Floats, at: int) -> int:
        if at < len(row):
            row[at] = nest
        return at + 1

    def of_like_entries(nest: Any, row: Floats, at: int) -> int:
        for entry in nest:
            at = write_flat(entry, row, at)
        return at

    if isinstance(nest, types.IntEnumMember):
        return lambda nest, row, at: write_flat(nest.value, row, at)
    if isinstance(nest, types.Array):
        return lambda nest, row, at: write_flat(nest.flat, row, at)
    if isinstance(nest, types.Tuple | types.NamedTuple) and len(nest):
        return lambda nest, row, at: write_flat(nest[1:], row, write_flat(nest[0], row, at))
    return of_a_number if isinstance(nest, types.Number | types.Boolean) else of_like_entries
