"""Actions whose outcomes are the same but for one coordinate, such as the order just placed.

w is linear in that coordinate's factors, so the first action's outcomes serve all the others.
"""

import numpy as np

from sojourn.agents.bases.compiled import ValueFunction, lookup_row
from sojourn.envs.engine.dynamics import PROBABILITY, REWARD, TOTAL, Dynamics, expected_stay
from sojourn.envs.engine.jit import inline

UNLIKE = -1


@inline
def keep_outcomes(w: ValueFunction, dynamics: Dynamics, count: int, decay: float) -> bool:
    """Copy the listed outcomes, if they may serve other actions. Return whether they may."""
    states, numbers = dynamics.next_states, dynamics.numbers
    is_quadratic = len(w.point) == states.shape[1] and not len(w.layout.long_terms)
    if decay == TOTAL or not is_quadratic or not 1 < count <= len(w.kept_states):
        return False
    for place in range(np.uint64(count * states.shape[1])):
        w.kept_states.flat[place] = states.flat[place]
    for place in range(np.uint64(count * numbers.shape[1])):
        w.kept_numbers.flat[place] = numbers.flat[place]
    return True


@inline
def only_difference(w: ValueFunction, dynamics: Dynamics, count: int) -> tuple[int, bool]:
    """The one coordinate in which the listed outcomes are not those kept, and if rewards differ."""
    states, numbers, rows = dynamics.next_states, dynamics.numbers, range(np.uint64(count))
    axis, differences = np.uint64(0), 0
    for coordinate in range(np.uint64(states.shape[1])):
        differs = states[0, coordinate] != w.kept_states[0, coordinate]
        axis = np.uint64(coordinate) if differs else axis
    new, old = states[0, axis], w.kept_states[0, axis]
    for row in rows:
        if states[row, axis] != new or w.kept_states[row, axis] != old:
            return UNLIKE, False
    for place in range(np.uint64(count * states.shape[1])):  # long loops, which are vectorized
        differences += states.flat[place] != w.kept_states.flat[place]
    for place in range(np.uint64(count * numbers.shape[1])):
        differences += numbers.flat[place] != w.kept_numbers.flat[place]
    differences -= count * (new != old)
    if not differences:
        return int(np.int64(axis)), False
    for row in rows:
        differences -= numbers[row, REWARD] != w.kept_numbers[row, REWARD]
    return UNLIKE if differences else int(np.int64(axis)), True


@inline
def find_slopes(w: ValueFunction, dynamics: Dynamics, count: int, decay: float, axis: int) -> None:
    """Of the kept outcomes' expected w, in the factors of one coordinate."""
    layout, states, weights = w.layout, w.kept_states, w.kept_weights
    total, rows = 0.0, range(np.uint64(count))
    for row in rows:
        chance = dynamics.numbers[row, PROBABILITY]
        weights[row] = chance * expected_stay(dynamics, row, decay)[2] if chance != 0.0 else 0.0
        total += weights[row]
    for factor in range(len(w.expected)):
        w.expected[factor] = 0.0
    w.expected[len(w.expected) - 1] = total
    for place in range(len(layout.product_axes)):
        other, varies = np.uint64(layout.product_axes[place]), 0
        for row in rows:
            varies |= states[row, other] ^ states[0, other]
        for row in range(np.uint64(count if varies else 1)):
            if (weight := weights[row] if varies else total) != 0.0:
                _add_expected(w, other, states[row, other], weight)
    for factor in range(layout.factor_starts[axis], layout.factor_starts[axis + 1]):
        slope = 0.0
        for beside in range(len(w.expected)):
            slope += w.short[np.uint64(factor), beside] * w.expected[beside]
        w.slopes[factor] = slope


@inline
def _add_expected(w: ValueFunction, axis: np.uint64, x: int, weight: float) -> None:
    layout = w.layout
    row, first = np.uint64(lookup_row(layout, axis, x)), np.uint64(layout.factor_starts[axis])
    for factor in range(np.uint64(layout.factor_starts[axis + np.uint64(1)]) - first):
        w.expected[first + factor] += weight * layout.lookup[row, factor]


@inline
def expected_rise(w: ValueFunction, axis: int, x: int) -> float:
    """How much the expected w grows if that coordinate of the kept outcomes is set to x."""
    layout, own = w.layout, np.uint64(axis)
    new = np.uint64(lookup_row(layout, own, x))
    old = np.uint64(lookup_row(layout, own, w.kept_states[0, own]))
    first = np.uint64(layout.factor_starts[own])
    rise: float = w.expected[len(w.expected) - 1] * (w.lone[new] - w.lone[old])
    for factor in range(np.uint64(layout.factor_starts[own + np.uint64(1)]) - first):
        rise += w.slopes[first + factor] * (layout.lookup[new, factor] - layout.lookup[old, factor])
    return rise


@inline
def expected_reward(dynamics: Dynamics, count: int, decay: float) -> float:
    reward = 0.0
    for row in range(np.uint64(count)):
        if dynamics.numbers[row, PROBABILITY] != 0.0:
            reward += dynamics.numbers[row, PROBABILITY] * expected_stay(dynamics, row, decay)[0]
    return reward
