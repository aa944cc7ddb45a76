"""How the scores of `score_choices` move with the coefficients of w's short terms.

A short term is a product of at most two factors. Slopes are summed in a square matrix over the
factors, from which `short_terms` picks those of the terms.
"""

import numpy as np

from sojourn.agents.online.value import Layout, ValueFunction, read_factors
from sojourn.envs.engine.dynamics import (
    ALWAYS,
    EVENT_RATE,
    PROBABILITY,
    SLOT,
    Dynamics,
    apply_event,
    copy_state,
    expected_stay,
    list_outcomes,
    survey,
)
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.support.arrays import Floats, Ints


def short_terms(layout: Layout) -> Ints:
    """The terms that the search tunes: all but the constant and the long ones."""
    return np.setdiff1d(np.arange(1, len(layout.terms)), layout.long_terms)


@kernel
def add_slopes(
    dynamics: Dynamics,
    w: ValueFunction,
    state: Ints,
    decay: float,
    weights: Floats,
    base_weight: float,
    slopes: Floats,
) -> None:
    """Add the slope of each choice's score, and of the events that are always on, weighted."""
    events = survey(dynamics, state)
    read_factors(w.layout, state, w.factors)
    if dynamics.events_address != 0:
        target = dynamics.next_states[0]
        for event in range(events):
            slot = dynamics.moves[event, SLOT]
            weight = weights[slot] if slot >= 0 else base_weight * (slot == ALWAYS)
            weight *= dynamics.rates[event, EVENT_RATE]
            if weight != 0.0:
                copy_state(state, target)
                apply_event(dynamics, event, target)
                _add_change(w, target, weight / (decay or 1.0), slopes)
        return
    for action in range(len(weights)):
        if weights[action] == 0.0:
            continue
        count, time = list_outcomes(dynamics, state, action, events), 0.0
        for row in range(count):
            time += (
                dynamics.numbers[row, PROBABILITY] * expected_stay(dynamics.numbers, row, decay)[1]
            )
        for row in range(count):
            weight = (
                dynamics.numbers[row, PROBABILITY] * expected_stay(dynamics.numbers, row, decay)[2]
            )
            if weight != 0.0:
                _add_change(w, dynamics.next_states[row], weights[action] * weight / time, slopes)


@inline
def _add_change(w: ValueFunction, target: Ints, weight: float, slopes: Floats) -> None:
    """A product ab changes by da (b + db / 2) + db (a + da / 2)."""
    before, after = w.factors, w.changes
    read_factors(w.layout, target, after)
    after[len(after) - 1] = 1.0
    for one in range(len(before)):
        change = 0.5 * weight * (after[one] - before[one])
        if change != 0.0:
            for other in range(len(before)):
                slopes[one, other] += change * (before[other] + after[other])


@kernel
def fill_slope_rows(
    dynamics: Dynamics,
    w: ValueFunction,
    states: Ints,
    decay: float,
    weights: Floats,
    base_weight: float,
    terms: Ints,
    slopes: Floats,
    rows: Floats,
) -> None:
    """`add_slopes` for each state on its own, as a row over `terms`."""
    for row in range(len(states)):
        for one in range(len(slopes)):
            for other in range(len(slopes)):
                slopes[one, other] = 0.0
        add_slopes(dynamics, w, states[row], decay, weights[row], base_weight, slopes)
        for column in range(len(terms)):
            one, other = w.layout.terms[terms[column], 0], w.layout.terms[terms[column], 1]
            rows[row, column] = slopes[one, other] + slopes[other, one]
