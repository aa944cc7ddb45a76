"""Actions whose outcomes are the same but for one coordinate, such as the order just placed.

w is linear in that coordinate's factors, so the first action's outcomes serve all the others.
"""

import numpy as np

from sojourn.agents.bases.compiled import factors_of, lookup_row
from sojourn.agents.greedy.backup import Backup
from sojourn.envs.engine.dynamics import REWARD, TOTAL
from sojourn.envs.engine.jit import inline

UNLIKE = -1


@inline
def keep_outcomes(backup: Backup, count: int) -> bool:
    """Copy the listed outcomes, if they may serve other actions. Return whether they may."""
    w, states, numbers = backup.w, backup.dynamics.next_states, backup.dynamics.numbers
    is_quadratic = len(w.point) == states.shape[1] and not len(w.layout.long_terms)
    if backup.decay == TOTAL or not is_quadratic or not 1 < count <= len(backup.kept_states):
        return False
    for place in range(np.uint64(count * states.shape[1])):
        backup.kept_states.flat[place] = states.flat[place]
    for place in range(np.uint64(count * numbers.shape[1])):
        backup.kept_numbers.flat[place] = numbers.flat[place]
    return True


@inline
def only_difference(backup: Backup, count: int) -> tuple[int, bool]:
    """The one coordinate in which the listed outcomes are not those kept, and if rewards differ."""
    states, numbers, kept = backup.dynamics.next_states, backup.dynamics.numbers, backup.kept_states
    axis, differences, rows = np.uint64(0), 0, range(np.uint64(count))
    for coordinate in range(np.uint64(states.shape[1])):
        axis = np.uint64(coordinate) if states[0, coordinate] != kept[0, coordinate] else axis
    new, old = states[0, axis], kept[0, axis]
    for row in rows:
        if states[row, axis] != new or kept[row, axis] != old:
            return UNLIKE, False
    for place in range(np.uint64(count * states.shape[1])):  # long loops, which are vectorized
        differences += states.flat[place] != kept.flat[place]
    for place in range(np.uint64(count * numbers.shape[1])):
        differences += numbers.flat[place] != backup.kept_numbers.flat[place]
    differences -= count * (new != old)
    if not differences:
        return int(np.int64(axis)), False
    for row in rows:
        differences -= numbers[row, REWARD] != backup.kept_numbers[row, REWARD]
    return UNLIKE if differences else int(np.int64(axis)), True


@inline
def find_slopes(backup: Backup, count: int, axis: int) -> None:
    """Of the kept outcomes' expected w, in the factors of one axis. The last is their weight."""
    layout, states, expected = backup.w.layout, backup.kept_states, backup.w.changes
    total, rows = backup.weights[:count].sum(), range(np.uint64(count))
    for factor in range(len(expected)):
        expected[factor] = 0.0
    expected[-1] = backup.slopes[-1] = total
    for other in layout.product_axes:
        varies = 0
        for row in rows:
            varies |= states[row, other] ^ states[0, other]
        for row in range(count if varies else 1):
            weight = backup.weights[row] if varies else total
            if weight != 0.0:
                found = lookup_row(layout, other, states[row, other])
                for column, factor in enumerate(factors_of(layout, other)):
                    expected[factor] += weight * layout.lookup[found, np.uint64(column)]
    for factor in factors_of(layout, axis):
        slope = 0.0
        for beside in range(len(expected)):
            slope += backup.w.short[factor, beside] * expected[beside]
        backup.slopes[factor] = slope


@inline
def expected_rise(backup: Backup, axis: int) -> float:
    """From the expected w of the kept outcomes to that of the listed ones."""
    w, lookup, own = backup.w, backup.w.layout.lookup, np.uint64(axis)
    new = lookup_row(w.layout, own, backup.dynamics.next_states[0, own])
    old = lookup_row(w.layout, own, backup.kept_states[0, own])
    rise: float = backup.slopes[-1] * (w.lone[new] - w.lone[old])
    for column, factor in enumerate(factors_of(w.layout, own)):
        rise += backup.slopes[factor] * (lookup[new, column] - lookup[old, column])
    return rise
