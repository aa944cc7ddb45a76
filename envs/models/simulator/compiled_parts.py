"""How compiled code reads and writes the named parts of a state or an action."""

import functools
from typing import Any, NamedTuple

import numba
import numpy as np

from sojourn.envs.engine.dynamics import copy_state
from sojourn.envs.engine.jit import NOT_FOR_PYTHON, bridge, inline, inline_allocating
from sojourn.envs.engine.packing import stretch, unpacker
from sojourn.envs.models.simulator.methods import entry
from sojourn.envs.models.simulator.parts import LARGEST, SCALE, SHIFT, VALUE, PartForm
from sojourn.envs.support.arrays import Array, Floats, Ints

_Edges = tuple[int, ...]  # see `PartLayout.edges`


class Named(NamedTuple):
    """A state or an action. Each model has its own subclass, whose `shape` is its layout's."""

    vector: Ints
    reals: Floats
    edges: _Edges  # an array would be read again after each change to the state


@functools.cache
def viewer(shape: tuple[tuple[str, PartForm], ...], is_bare: bool = False) -> Any:
    """Make `view(vector, reals, edges)`, which gives what the user's code takes."""
    kind = type("Parts", (Named,), {"shape": shape})
    as_tuple = unpacker((0,) * (2 * len(shape) + 1))
    form = shape[0][1]
    get, has_reals = GETTERS[form.dimensions], any(each.is_real for _, each in shape)

    def named(vector: Ints, reals: Floats, edges: Array) -> Any:
        if has_reals:
            _fill_reals(vector, reals)
        return kind(vector, reals[VALUE], as_tuple(edges))

    def whole(vector: Ints, reals: Floats, edges: Array) -> Any:
        return get(vector, as_tuple(edges), 0)

    def real(vector: Ints, reals: Floats, edges: Array) -> Any:
        _fill_reals(vector, reals)
        return get(reals[VALUE], as_tuple(edges), 0)

    view = (real if form.is_real else whole) if is_bare else named
    return numba.njit(view, forceinline=True, **NOT_FOR_PYTHON)


@inline
def _fill_reals(vector: Ints, reals: Floats) -> None:
    for axis in range(len(vector)):
        if reals[SCALE, axis] != 0.0:
            reals[VALUE, axis] = (vector[axis] + reals[SHIFT, axis]) / reals[SCALE, axis]


@inline
def round_reals(vector: Ints, reals: Floats) -> None:
    """As `parts.settle` does."""
    for axis in range(len(vector)):
        if reals[SCALE, axis] != 0.0:
            point = np.rint(reals[VALUE, axis] * reals[SCALE, axis] - reals[SHIFT, axis])
            if not abs(point) < LARGEST:
                raise ValueError("A part of the state is not finite.")
            vector[axis] = int(point)


@inline
def _get_number(entries: Array, edges: _Edges, number: int) -> Any:
    return entries[np.uint64(edges[number])]


@inline_allocating
def _get_list(entries: Array, edges: _Edges, number: int) -> Array:
    return stretch(entries, edges[number], edges[number + 1])


@inline_allocating
def _get_rows(entries: Array, edges: _Edges, number: int) -> Array:
    flat, rows = _get_list(entries, edges, number), edges[len(edges) // 2 + 1 + number]
    return flat.reshape((rows, len(flat) // rows))


@inline
def _set_number(entries: Array, edges: _Edges, number: int, value: float) -> None:
    entries[np.uint64(edges[number])] = value
    if entries[np.uint64(edges[number])] != value:
        raise ValueError("A part of the state cannot hold this number.")


@bridge
def _set_list(entries: Array, edges: _Edges, number: int, value: Any) -> None:
    target = _get_list(entries, edges, number)
    values = np.empty_like(target)  # `value` may be a view of the target
    for at in range(len(target)):
        values[at] = given = entry(value, at, len(target))
        if values[at] != given:
            raise ValueError("A part of the state cannot hold this number.")
    copy_state(values, target)


#: By a part's dimensions.
GETTERS = _get_number, _get_list, _get_rows
SETTERS = _set_number, _set_list, _set_list
