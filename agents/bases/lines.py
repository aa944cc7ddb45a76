"""w along one axis. An action's outcomes often differ in just one coordinate, such as the stock.

w is linear in that axis's factors, so after the first outcome each costs a few operations.
"""

import numpy as np

from sojourn.agents.bases.compiled import ValueFunction, lookup_row
from sojourn.envs.engine.jit import inline
from sojourn.envs.support.arrays import Ints

NO_LINE = -1


@inline
def axis_of_line(w: ValueFunction, states: Ints, count: int) -> int:
    """The only coordinate in which the first `count` states differ, if that is of use."""
    width = states.shape[1]
    if count < 3 or len(w.point) > width or len(w.layout.long_terms):
        return NO_LINE
    axis = differences = 0
    for coordinate in range(width):
        axis = coordinate if states[count - 1, coordinate] != states[0, coordinate] else axis
    for place in range(np.uint64(width * (count - 1))):  # one long loop, which is vectorized
        differences += states.flat[place] != states.flat[place + np.uint64(width)]
    for row in range(np.uint64(count - 1)):
        differences -= states[row, np.uint64(axis)] != states[row + np.uint64(1), np.uint64(axis)]
    return NO_LINE if differences else axis


@inline
def start_line(w: ValueFunction, axis: int) -> float:
    """Lay the line through the point that `value_at` saw last. Return `along_line` there."""
    layout, starts, slopes = w.layout, w.layout.factor_starts, w.changes
    own = range(np.uint64(starts[axis]), np.uint64(starts[axis + 1]))
    for factor in own:
        slopes[factor] = w.gradient[factor]
    for other in layout.product_axes:
        if other != axis and w.point[other] != w.anchor[other]:
            row, first = np.uint64(lookup_row(layout, other, w.point[other])), starts[other]
            for moved in range(np.uint64(first), np.uint64(starts[other + 1])):
                change = layout.lookup[row, moved - np.uint64(first)] - w.factors[moved]
                for factor in own:
                    slopes[factor] += w.short[moved, factor] * change
    return along_line(w, axis, w.point[axis])


@inline
def along_line(w: ValueFunction, axis: int, x: int) -> float:
    """w on the line, but for a constant."""
    layout, own = w.layout, np.uint64(axis)
    row, first = np.uint64(lookup_row(layout, own, x)), np.uint64(layout.factor_starts[own])
    value: float = w.lone[row]
    for factor in range(first, np.uint64(layout.factor_starts[own + np.uint64(1)])):
        value += w.changes[factor] * layout.lookup[row, np.uint64(factor - first)]
    return value
