"""w in compiled code, and its change under a sparse move.

Each term of w has at most one factor per axis, so w is linear in the factors of any one axis. With
its gradient at an anchor, the change under a move of one axis is exact and costs a few operations,
however many terms there are. A move of two axes adds just the terms that hold both.
"""

from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from sojourn.agents.bases.layout import Layout, lay_out
from sojourn.envs.engine.dynamics import Dynamics, copy_state, list_for_draw, list_outcomes
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError

_AT_ANCHOR, _AT_LAST, _LONE_AT_ANCHOR = range(3)
_KEPT_OUTCOMES = 256


class ValueFunction(NamedTuple):
    """A layout with coefficients, and scratch space. Each thread needs its own."""

    layout: Layout
    coefficients: Floats
    short: Floats  # (F + 1, F + 1) symmetric: the terms with one factor or two
    lone: Floats  # for each row of a lookup, the sum of its lone terms
    point: Ints  # the axes at the state that was last located
    anchor: Ints
    last: Ints  # the last point at which the products were added up
    sums: Floats  # of the products at the anchor and at that point, and of the lone terms
    factors: Floats  # at the anchor
    gradient: Floats  # of w in the factors, at the anchor
    changes: Floats  # of the factors, under the last move
    moved: NDArray[np.uint64]  # which factors those are, if it was a move of several axes
    kept_states: Ints  # the outcomes of one action, by which to score those like it
    kept_numbers: Floats
    kept_weights: Floats
    expected: Floats  # the factors, over those outcomes
    slopes: Floats  # of the expected w, in the factors of one axis


def value_function(layout: Layout, coefficients: Floats) -> ValueFunction:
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
        last=layout.low.copy(),
        sums=np.array([coefficients[0], coefficients[0], 0], np.float64),
        factors=np.eye(1, size, size - 1)[0],
        gradient=short[-1].copy(),
        changes=np.zeros(size),
        moved=np.zeros(size, np.uint64),
        kept_states=np.empty((_KEPT_OUTCOMES, len(layout.low)), np.int64),
        kept_numbers=np.empty((_KEPT_OUTCOMES, 5)),
        kept_weights=np.empty(_KEPT_OUTCOMES),
        expected=np.zeros(size),
        slopes=np.zeros(size),
    )


_ORIGIN = np.zeros(1, np.int64)
#: It has the type of every `ValueFunction`, for `unpacker`.
BLANK_FUNCTION = value_function(cast(Layout, lay_out([()], _ORIGIN, _ORIGIN)), np.zeros(1))


@inline
def outcomes_for(
    w: ValueFunction, dynamics: Dynamics, state: Ints, action: int, events: int
) -> int:
    """List as many outcomes as w can tell apart."""
    if w.layout.ignores_draws:
        return list_for_draw(dynamics, state, action, events, 0.5)
    return list_outcomes(dynamics, state, action, events)


@inline
def lookup_row(layout: Layout, axis: int | np.uint64, x: int) -> int:
    if not layout.low[axis] <= x <= layout.high[axis]:
        raise SojournError("The model leads outside low and high. check_model() will name where.")
    row: int = layout.lookup_starts[axis] + x
    return row


@inline
def locate(w: ValueFunction, state: Ints) -> None:
    """Make `w.point` the axes of `state`."""
    layout, point = w.layout, w.point
    if len(point) == len(state):
        copy_state(state, point)
        return
    for coordinate in range(len(state)):
        if state[coordinate] != point[coordinate]:
            new = np.uint64(lookup_row(layout, coordinate, state[coordinate]))
            old = np.uint64(layout.lookup_starts[coordinate] + point[coordinate])
            for total in range(len(point) - len(state)):
                change = layout.shares[new, total] - layout.shares[old, total]
                point[np.uint64(len(state) + total)] += change
            point[coordinate] = state[coordinate]


@inline
def read_factors(layout: Layout, point: Ints, factors: Floats) -> None:
    for axis in layout.product_axes:
        row, first = lookup_row(layout, axis, point[axis]), layout.factor_starts[axis]
        for factor in range(first, layout.factor_starts[axis + 1]):
            factors[np.uint64(factor)] = layout.lookup[np.uint64(row), np.uint64(factor - first)]


@inline
def _lone_sum(w: ValueFunction) -> float:
    total = 0.0
    for place in range(len(w.layout.lone_axes)):
        axis = np.uint64(w.layout.lone_axes[place])
        total += w.lone[np.uint64(lookup_row(w.layout, axis, w.point[axis]))]
    return total


@inline
def set_anchor(w: ValueFunction, state: Ints) -> float:
    """Move the anchor to `state`, and return w there."""
    locate(w, state)
    return _anchor_at_point(w) + float(w.sums[_LONE_AT_ANCHOR])


@kernel
def _anchor_at_point(w: ValueFunction) -> float:
    layout, factors, gradient = w.layout, w.factors, w.gradient
    copy_state(w.point, w.anchor)
    copy_state(w.point, w.last)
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
    w.sums[_AT_ANCHOR] = w.sums[_AT_LAST] = value
    w.sums[_LONE_AT_ANCHOR] = _lone_sum(w)
    return value


@inline
def _change_along(w: ValueFunction, axis: int, step: int) -> float:
    layout = w.layout
    row = np.uint64(lookup_row(layout, axis, w.anchor[axis] + step))
    first, change = np.uint64(layout.factor_starts[axis]), 0.0
    for factor in range(first, np.uint64(layout.factor_starts[axis + 1])):
        w.changes[factor] = layout.lookup[row, np.uint64(factor - first)] - w.factors[factor]
        change += w.gradient[factor] * w.changes[factor]
    return change


@inline
def change_under(w: ValueFunction, one: int, one_step: int, other: int, other_step: int) -> float:
    """w after a move of two coordinates from the anchor, less w at the anchor."""
    if one == other:
        one_step, other_step = one_step + other_step, 0
    if w.layout.shares.shape[1]:
        return _change_with_totals(w, one, one_step, other, other_step)
    change = _change_of_products(w, one, one_step, other, other_step)
    if len(w.layout.lone_axes):
        change += _change_of_lone(w, one, one_step) + _change_of_lone(w, other, other_step)
    return change


@inline
def _change_of_lone(w: ValueFunction, axis: int, step: int) -> float:
    row = lookup_row(w.layout, axis, w.anchor[axis] + step)
    return float(w.lone[np.uint64(row)] - w.lone[np.uint64(row - step)])


@kernel
def _change_with_totals(
    w: ValueFunction, one: int, one_step: int, other: int, other_step: int
) -> float:
    layout, point = w.layout, w.point
    copy_state(w.anchor, point)
    before, totals = w.sums[_LONE_AT_ANCHOR], layout.shares.shape[1]
    for coordinate, step in ((one, one_step), (other, other_step)):
        row = lookup_row(layout, coordinate, point[coordinate] + step)
        point[coordinate] += step
        for total in range(totals):
            change = layout.shares[row, total] - layout.shares[row - step, total]
            point[len(point) - totals + total] += change
    if len(layout.long_terms) == 0:
        return float(_change_to_point(w) + _lone_sum(w) - before)
    read_factors(layout, point, w.changes)
    w.changes[len(w.changes) - 1] = 1.0
    after = _lone_sum(w)
    for term in layout.product_terms:
        after += w.coefficients[term] * _product(layout, term, w.changes)
    return float(after - before - w.sums[_AT_ANCHOR])


@inline
def _change_of_products(
    w: ValueFunction, one: int, one_step: int, other: int, other_step: int
) -> float:
    change = _change_along(w, one, one_step) if one_step else 0.0
    if other_step == 0:
        return change
    change += _change_along(w, other, other_step)
    if one_step == 0:
        return change
    layout, starts = w.layout, w.layout.factor_starts
    for first in range(np.uint64(starts[one]), np.uint64(starts[one + 1])):
        for second in range(np.uint64(starts[other]), np.uint64(starts[other + 1])):
            change += w.short[first, second] * w.changes[first] * w.changes[second]
    key = min(one, other) * len(w.anchor) + max(one, other)
    for place in range(layout.shared_starts[key], layout.shared_starts[key + 1]):
        held = layout.shared[np.uint64(place)]
        product = w.coefficients[np.uint64(held[0])]
        product *= w.changes[np.uint64(held[1])] * w.changes[np.uint64(held[2])]
        for later in range(3, len(held)):
            product *= w.factors[np.uint64(held[later])]
        change += product
    return change


@kernel
def _change_to_point(w: ValueFunction) -> float:
    """With no long terms, w is quadratic in the factors, so only those that move matter."""
    change, count, starts = 0.0, 0, w.layout.factor_starts
    for axis in w.layout.product_axes:
        if w.point[axis] == w.anchor[axis]:
            continue
        change += _change_along(w, axis, w.point[axis] - w.anchor[axis])
        earlier = count
        for factor in range(np.uint64(starts[axis]), np.uint64(starts[axis + 1])):
            if w.changes[factor] != 0.0:
                crossed = 0.0
                for place in range(earlier):
                    crossed += w.short[factor, w.moved[place]] * w.changes[w.moved[place]]
                change += crossed * w.changes[factor]
                w.moved[count] = factor
                count += 1
    return float(change)


@inline
def _leaves_last(w: ValueFunction) -> bool:
    """Whether the products at the point may differ from those at the last one."""
    different = False
    for place in range(len(w.layout.product_axes)):
        axis = np.uint64(w.layout.product_axes[place])
        different |= w.point[axis] != w.last[axis]
    return different


@inline
def value_at(w: ValueFunction, state: Ints) -> float:
    """w at any state. The anchor follows where that is cheaper than measuring from it."""
    locate(w, state)
    layout, point = w.layout, w.point
    moved = one = other = 0
    lone: float = w.sums[_LONE_AT_ANCHOR]
    for axis in range(len(point)):
        if point[axis] != w.anchor[axis]:
            lone += _change_of_lone(w, axis, point[axis] - w.anchor[axis])
            if layout.factor_starts[axis + 1] > layout.factor_starts[axis]:
                moved, one, other = moved + 1, other, axis
    if moved == 2 and len(layout.long_terms):
        key = one * len(point) + other
        shared = layout.shared_starts[key + 1] - layout.shared_starts[key]
        moved += 8 * shared > len(layout.long_terms)
    value: float = w.sums[_AT_ANCHOR]
    if moved > 2:
        value = _products_afar(w, moved) if _leaves_last(w) else w.sums[_AT_LAST]
    elif moved:
        one_step = point[one] - w.anchor[one] if moved == 2 else 0
        value += _change_of_products(w, one, one_step, other, point[other] - w.anchor[other])
    return value + lone


@kernel
def _products_afar(w: ValueFunction, moved: int) -> float:
    if len(w.layout.long_terms) or 2 * moved > len(w.layout.product_axes):
        return _anchor_at_point(w)
    copy_state(w.point, w.last)
    w.sums[_AT_LAST] = w.sums[_AT_ANCHOR] + _change_to_point(w)
    return float(w.sums[_AT_LAST])


@kernel
def fill_values(w: ValueFunction, states: Ints, values: Floats) -> None:
    for row in range(len(states)):
        # A table's states come in runs along the last coordinate. Each run gets its own anchor.
        same_run = row > 0
        for coordinate in range(states.shape[1] - 1):
            same_run &= states[row, coordinate] == w.anchor[coordinate]
        values[row] = value_at(w, states[row]) if same_run else set_anchor(w, states[row])


@inline
def _product(layout: Layout, term: int, factors: Floats) -> float:
    product = 1.0
    for factor in layout.terms[np.uint64(term)]:
        product *= factors[np.uint64(factor)]
    return product


@inline
def add_lone(layout: Layout, axis: int, x: int, weight: float, sums: Floats) -> None:
    """Add the lone factors of an axis to `sums`, which is in their order."""
    row, first = np.uint64(lookup_row(layout, axis, x)), layout.lone_starts[axis]
    for factor in range(layout.lone_starts[axis + 1] - first):
        sums[np.uint64(first + factor)] += weight * layout.lone_lookup[row, factor]


@kernel
def sum_functions(
    w: ValueFunction, states: Ints, weights: Floats, lone: Floats, sums: Floats
) -> None:
    """Fill `sums` with f over `states`, weighted. `w` and `lone` serve as scratch."""
    layout, pending = w.layout, 0.0
    for place in range(len(lone)):
        lone[place] = 0.0
    for term in range(len(sums)):
        sums[term] = 0.0
    for row in range(len(weights) + 1):
        is_over = row == len(weights)
        if not is_over and weights[row] != 0.0:
            locate(w, states[row])
            for axis in layout.lone_axes:
                add_lone(layout, axis, w.point[axis], weights[row], lone)
        if is_over or _leaves_last(w):  # neighbours often differ only where no product looks
            if pending != 0.0:
                read_factors(layout, w.last, w.factors)
                for term in layout.product_terms:
                    sums[np.uint64(term)] += pending * _product(layout, term, w.factors)
            copy_state(w.point, w.last)
            pending = 0.0
        pending += 0.0 if is_over else weights[row]
    for place in range(len(lone)):
        sums[layout.lone_terms[place]] = lone[place]


def fill_matrix(layout: Layout, states: Ints, matrix: Floats) -> None:
    w = value_function(layout, np.zeros(len(layout.terms)))
    _fill_matrix(w, states, np.ones(1), np.empty(len(layout.lone_terms)), matrix)


@kernel
def _fill_matrix(w: ValueFunction, states: Ints, one: Floats, lone: Floats, matrix: Floats) -> None:
    for row in range(len(states)):
        sum_functions(w, states[row : row + 1], one, lone, matrix[row])
