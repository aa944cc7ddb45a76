"""How compiled code reads and writes the named parts of a state or an action.

It gets a record with a view of each part. That of a single number has no dimensions.
"""

from typing import Any, NamedTuple

import numpy as np

from sojourn.envs.engine.dynamics import copy_state
from sojourn.envs.engine.jit import bridge, by_types, inline
from sojourn.envs.engine.process import Grid
from sojourn.envs.models.simulator.methods import entry
from sojourn.envs.models.simulator.parts import LARGEST, PartLayout
from sojourn.envs.models.simulator.source import record
from sojourn.envs.support.arrays import Array, Floats, Ints


class Reals(NamedTuple):
    """The views of real parts are of `values`, and those of whole ones are of `vector`."""

    vector: Ints
    values: Floats
    axes: Ints  # of the real entries
    grid: Grid


def views_of(layout: PartLayout, vector: Ints) -> tuple[Any, Reals]:
    values = np.zeros(len(vector))
    views = {
        name: (values if is_real else vector)[first:last].reshape(shape)
        for name, (first, last, shape, is_real) in layout.places.items()
    }
    parts = record("Parts", views)
    reals = Reals(vector, values, np.flatnonzero(layout.grid.is_real), layout.grid)
    return parts[0] if layout.is_bare else parts, reals


@inline
def fill_reals(reals: Reals) -> None:
    for axis in reals.axes:
        reals.values[axis] = (reals.vector[axis] + reals.grid.shift[axis]) / reals.grid.scale[axis]


@inline
def round_reals(reals: Reals) -> None:
    """As `parts.settle` does."""
    for axis in reals.axes:
        point = np.rint(reals.values[axis] * reals.grid.scale[axis] - reals.grid.shift[axis])
        if not abs(point) < LARGEST:
            raise ValueError("A part of the state is not finite.")
        reals.vector[axis] = int(point)


@by_types
def value_of(part: Any) -> Any:
    return (lambda part: part[()]) if getattr(part, "ndim", None) == 0 else (lambda part: part)


@inline
def set_number(part: Array, value: float) -> None:
    part[()] = value
    if part[()] != value:
        raise ValueError("A part of the state cannot hold this number.")


@bridge
def set_list(part: Array, value: Any) -> None:
    values = np.empty(part.size, part.dtype)  # `value` may be a view of the part
    for at in range(part.size):
        values[at] = given = entry(value, at, part.size)
        if values[at] != given:
            raise ValueError("A part of the state cannot hold this number.")
    copy_state(values, part.reshape(part.size))
