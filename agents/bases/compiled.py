"""w in compiled code, and its change under a sparse move.

Each term of w has at most one factor per axis, so w is linear in the factors of any one axis. With
its gradient at an anchor, the change under a move of one axis is exact and costs a few operations,
however many terms there are. A move of more axes adds just the terms that hold two of them.
"""

from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from sojourn.agents.bases.layout import BasisLayout, lay_out
from sojourn.envs.engine.dynamics import copy_state
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError

_ONE = np.uint64(1)


class ValueFunction(NamedTuple):
    """A layout with coefficients, and scratch space. Each thread needs its own."""

    layout: BasisLayout
    coefficients: Floats
    short: Floats  # (F + 1, F + 1) symmetric: the terms with one factor or two
    lone: Floats  # for each row of a lookup, the sum of its lone terms
    point: Ints  # the axes at the state that was last located
    anchor: Ints
    value: Floats  # one number: w at the anchor
    factors: Floats  # at the anchor
    gradient: Floats  # of w in the factors, at the anchor
    changes: Floats  # of the factors, from the anchor to the point
    moved_axes: NDArray[np.uint64]  # those in which the two differ
    moved: NDArray[np.uint64]  # the factors of those axes


def value_function(layout: BasisLayout, coefficients: Floats) -> ValueFunction:
    size = int(layout.factor_starts[-1]) + 1
    terms = np.setdiff1d(layout.product_terms, layout.long_terms)
    short, lone = np.zeros((size, size)), np.zeros(len(layout.lookup))
    short[layout.terms[terms, 0], layout.terms[terms, 1]] = coefficients[terms]
    short = short + short.T
    for axis in layout.lone_axes:
        own = layout.lone_terms[layout.lone_starts[axis] : layout.lone_starts[axis + 1]]
        rows = slice(*layout.lookup_starts[axis] + (layout.low[axis], layout.high[axis] + 1))
        lone[rows] = layout.lone_lookup[rows, : len(own)] @ coefficients[own]
    return ValueFunction(
        layout,
        np.array(coefficients, np.float64),
        short,
        lone,
        point=layout.low.copy(),  # where every factor is 0
        anchor=layout.low.copy(),
        value=np.array(coefficients[:1], np.float64),
        factors=np.eye(1, size, size - 1)[0],
        gradient=short[-1].copy(),
        changes=np.zeros(size),
        moved_axes=np.zeros(len(layout.low), np.uint64),
        moved=np.zeros(size, np.uint64),
    )


_ORIGIN = np.zeros(1, np.int64)
#: It has the type of every `ValueFunction`, for `unpacker`.
BLANK_FUNCTION = value_function(cast(BasisLayout, lay_out([()], _ORIGIN, _ORIGIN)), np.zeros(1))


@inline
def lookup_row(layout: BasisLayout, axis: int | np.uint64, x: int) -> np.uint64:
    if not layout.low[axis] <= x <= layout.high[axis]:
        raise SojournError("The model leads outside low and high. check_model() will name where.")
    return np.uint64(layout.lookup_starts[axis] + x)


@inline
def factors_of(layout: BasisLayout, axis: int | np.uint64) -> range:
    """As unsigned numbers, which spare a test for negative indices."""
    first, last = (
        layout.factor_starts[np.uint64(axis)],
        layout.factor_starts[np.uint64(axis) + _ONE],
    )
    return range(np.uint64(first), np.uint64(last))


@inline
def locate(w: ValueFunction, state: Ints) -> None:
    """Make `w.point` the axes of `state`."""
    layout, point = w.layout, w.point
    if len(point) == len(state):
        copy_state(state, point)
        return
    for coordinate in range(len(state)):
        if state[coordinate] != point[coordinate]:
            new = lookup_row(layout, coordinate, state[coordinate])
            old = np.uint64(layout.lookup_starts[coordinate] + point[coordinate])
            for total in range(len(point) - len(state)):
                change = layout.shares[new, total] - layout.shares[old, total]
                point[np.uint64(len(state) + total)] += change
            point[coordinate] = state[coordinate]


@inline
def read_factors(layout: BasisLayout, point: Ints, factors: Floats) -> None:
    for axis in layout.product_axes:
        row = lookup_row(layout, axis, point[axis])
        for column, factor in enumerate(factors_of(layout, axis)):
            factors[factor] = layout.lookup[row, np.uint64(column)]


@inline
def set_anchor(w: ValueFunction, state: Ints) -> float:
    """Move the anchor to `state`, and return w there."""
    locate(w, state)
    return _anchor_at_point(w)


@kernel
def _anchor_at_point(w: ValueFunction) -> float:
    layout, factors, gradient = w.layout, w.factors, w.gradient
    copy_state(w.point, w.anchor)
    read_factors(layout, w.point, factors)
    for factor in range(len(factors)):
        gradient[factor] = 0.0
    for other in range(len(factors)):
        weight = factors[other]
        if weight != 0.0:  # as it is for every empty queue
            for factor in range(len(factors)):
                gradient[factor] += weight * w.short[other, factor]
    value = 0.0
    for factor in range(len(factors)):
        value += 0.5 * gradient[factor] * factors[factor]
    for term in layout.long_terms:
        held = layout.terms[np.uint64(term)]
        one, two, three = np.uint64(held[0]), np.uint64(held[1]), np.uint64(held[2])
        first_three = factors[one] * factors[two] * factors[three]
        rest = w.coefficients[np.uint64(term)]
        for place in range(3, len(held)):
            partial = rest * first_three
            for later in range(place + 1, len(held)):
                partial *= factors[np.uint64(held[later])]
            gradient[np.uint64(held[place])] += partial
            rest *= factors[np.uint64(held[place])]
        gradient[one] += rest * factors[two] * factors[three]
        gradient[two] += rest * factors[one] * factors[three]
        gradient[three] += rest * factors[one] * factors[two]
        value += rest * first_three
    for axis in layout.lone_axes:
        value += w.lone[lookup_row(layout, np.uint64(axis), w.point[np.uint64(axis)])]
    w.value[0] = value
    return value


@inline
def change_under(w: ValueFunction, one: int, one_step: int, other: int, other_step: int) -> float:
    """w after a move of two coordinates from the anchor, less w there. It is not for totals."""
    if one == other:
        one_step, other_step = one_step + other_step, 0
    change, count = 0.0, 0
    for axis, step in ((np.uint64(one), one_step), (np.uint64(other), other_step)):
        if step != 0:
            w.point[axis], w.moved_axes[count] = w.anchor[axis] + step, axis
            change, count = change + _change_of_lone(w, axis), count + 1
    return change + _change_of_products(w, count)


@inline
def value_at(w: ValueFunction, state: Ints) -> float:
    """w at any state. The anchor follows where that is cheaper than measuring from it."""
    locate(w, state)
    layout, value, count = w.layout, float(w.value[0]), 0
    for axis in range(np.uint64(len(w.point))):
        if w.point[axis] != w.anchor[axis]:
            value += _change_of_lone(w, axis)
            if layout.factor_starts[axis + 1] > layout.factor_starts[axis]:
                w.moved_axes[count], count = axis, count + 1
    is_far = count > 2 and (len(layout.long_terms) or 2 * count > len(layout.product_axes))
    if count == 2 and len(layout.long_terms):
        is_far = 8 * len(_shared_terms(w)) > len(layout.long_terms)
    return _anchor_at_point(w) if is_far else value + _change_of_products(w, count)


@inline
def _change_of_lone(w: ValueFunction, axis: int | np.uint64) -> float:
    old = np.uint64(w.layout.lookup_starts[axis] + w.anchor[axis])
    return float(w.lone[lookup_row(w.layout, axis, w.point[axis])] - w.lone[old])


@inline
def _change_of_products(w: ValueFunction, axes: int) -> float:
    """Under a move of the first so many `moved_axes`: at most two, if there are long terms."""
    layout, change, count = w.layout, 0.0, 0
    for place in range(axes):
        axis, earlier = w.moved_axes[place], count
        row = np.uint64(layout.lookup_starts[axis] + w.point[axis])
        for column, factor in enumerate(factors_of(layout, axis)):
            step = w.changes[factor] = layout.lookup[row, np.uint64(column)] - w.factors[factor]
            if step != 0.0:
                slope = w.gradient[factor]
                for other in range(earlier):
                    slope += w.short[factor, w.moved[other]] * w.changes[w.moved[other]]
                change += slope * step
                w.moved[np.uint64(count)], count = factor, count + 1
    for place in _shared_terms(w) if axes == 2 and len(layout.long_terms) else range(0):
        held = layout.shared[np.uint64(place)]
        product = w.coefficients[np.uint64(held[0])]
        product *= w.changes[np.uint64(held[1])] * w.changes[np.uint64(held[2])]
        for later in range(3, len(held)):
            product *= w.factors[np.uint64(held[later])]
        change += product
    return change


@inline
def _shared_terms(w: ValueFunction) -> range:
    """The rows of `layout.shared` for the first two `moved_axes`."""
    one, other = int(np.int64(w.moved_axes[0])), int(np.int64(w.moved_axes[1]))
    key = min(one, other) * len(w.anchor) + max(one, other)
    return range(w.layout.shared_starts[key], w.layout.shared_starts[key + 1])


@kernel
def fill_values(w: ValueFunction, states: Ints, values: Floats) -> None:
    for row in range(len(states)):
        # A table's states come in runs along the last coordinate. Each run gets its own anchor.
        same_run = row > 0
        for coordinate in range(states.shape[1] - 1):
            same_run &= states[row, coordinate] == w.anchor[coordinate]
        values[row] = value_at(w, states[row]) if same_run else set_anchor(w, states[row])


@inline
def add_lone(layout: BasisLayout, axis: int, x: int, weight: float, sums: Floats) -> None:
    """Add the lone terms of an axis to `sums`, which has an entry for every term."""
    row, first = lookup_row(layout, axis, x), layout.lone_starts[axis]
    for column in range(layout.lone_starts[axis + 1] - first):
        term = np.uint64(layout.lone_terms[np.uint64(first + column)])
        sums[term] += weight * layout.lone_lookup[row, column]


@kernel
def sum_functions(w: ValueFunction, states: Ints, weights: Floats, sums: Floats) -> None:
    """Add f over `states`, weighted, to `sums`. `w` serves as scratch."""
    pending = 0.0
    for row in range(len(weights)):
        if weights[row] == 0.0:
            continue
        locate(w, states[row])
        for axis in w.layout.lone_axes:
            add_lone(w.layout, axis, w.point[axis], weights[row], sums)
        differs = False
        for axis in w.layout.product_axes:
            differs |= w.point[np.uint64(axis)] != w.anchor[np.uint64(axis)]
        if differs:  # neighbours often differ only where no product looks
            _add_products(w, pending, sums)
            copy_state(w.point, w.anchor)
            pending = 0.0
        pending += weights[row]
    _add_products(w, pending, sums)


@inline
def _add_products(w: ValueFunction, weight: float, sums: Floats) -> None:
    """Those at the anchor."""
    if weight != 0.0:
        read_factors(w.layout, w.anchor, w.factors)
        for term in w.layout.product_terms:
            product = 1.0
            for factor in w.layout.terms[np.uint64(term)]:
                product *= w.factors[np.uint64(factor)]
            sums[np.uint64(term)] += weight * product


@kernel
def fill_matrix(w: ValueFunction, states: Ints, ones: Floats, matrix: Floats) -> None:
    for row in range(len(states)):
        sum_functions(w, states[row : row + 1], ones, matrix[row])
