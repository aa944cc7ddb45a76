"""How the scores of `score_choices` move with the coefficients of w's short terms.

A short term is a product of at most two factors. The gradient of a lone one goes to `sums`, which
has an entry for each term. The others wait in `pairs`, a square over the factors, for `collect`.
"""

import numpy as np

from sojourn.agents.bases.compiled import (
    ValueFunction,
    add_lone,
    factors_of,
    locate,
    lookup_row,
    read_factors,
)
from sojourn.agents.greedy.backup import Backup, outcomes_for, weigh_outcomes
from sojourn.envs.engine.dynamics import (
    ALWAYS,
    EVENT_RATE,
    PROBABILITY,
    SLOT,
    TOTAL,
    apply_event,
    compute_mask,
    copy_state,
)
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.support.arrays import Floats, Ints


@kernel
def add_gradient(
    backup: Backup, state: Ints, weights: Floats, base_weight: float, pairs: Floats, sums: Floats
) -> None:
    """Add the gradient of each choice's score, and of the events that are always on, weighted."""
    dynamics, w, decay = backup.dynamics, backup.w, backup.decay
    events = compute_mask(dynamics, state)
    if dynamics.events_address != 0:
        _anchor_at(w, state)
        for event in range(events):
            slot = dynamics.moves[event, SLOT]
            weight = weights[slot] if slot >= 0 else base_weight * (slot == ALWAYS)
            weight *= dynamics.rates[event, EVENT_RATE] / (decay if decay > 0.0 else 1.0)
            if weight != 0.0:
                copy_state(state, dynamics.next_states[0])
                apply_event(dynamics, event, dynamics.next_states[0])
                _add_change(w, dynamics.next_states[0], weight, pairs, sums)
        _settle(w, state, 0.0, pairs, sums)
        return
    anchored, total = False, 0.0
    for action in range(len(weights)):
        count = outcomes_for(backup, state, action, 0) if weights[action] != 0.0 else 0
        _, time = weigh_outcomes(backup, count)
        for row in range(count):
            target, weight = dynamics.next_states[row], backup.weights[row]
            if decay == TOTAL and weight == 0.0:  # the end is worth 0, as each term is at `low`
                target, weight = dynamics.low, dynamics.numbers[row, PROBABILITY]
            weight *= weights[action] / (1.0 if decay == TOTAL else time)
            if weight != 0.0:
                if not anchored:  # outcomes are often more like each other than like the state
                    _anchor_at(w, target)
                _add_change(w, target, weight, pairs, sums)
                anchored, total = True, total + weight
    if anchored:
        _settle(w, state, total, pairs, sums)


@inline
def _anchor_at(w: ValueFunction, state: Ints) -> None:
    locate(w, state)
    copy_state(w.point, w.anchor)
    read_factors(w.layout, w.anchor, w.factors)
    w.gradient.fill(0.0)


@kernel
def _add_change(w: ValueFunction, state: Ints, weight: float, pairs: Floats, sums: Floats) -> None:
    """From the anchor, a product ab changes by da db + da b + db a.

    The first part is sparse, and is added now. For the rest, `w.gradient` sums the weighted da.
    """
    _add_lone_change(w, state, weight, sums)
    layout, count = w.layout, 0
    for axis in layout.product_axes:
        if w.point[axis] == w.anchor[axis]:
            continue
        row, earlier = lookup_row(layout, axis, w.point[axis]), count
        for column, factor in enumerate(factors_of(layout, axis)):
            w.changes[factor] = layout.lookup[row, np.uint64(column)] - w.factors[factor]
            change = weight * w.changes[factor]
            w.gradient[factor] += change
            for other in w.moved[:earlier]:
                pairs[factor, other] += change * w.changes[other]
            w.moved[count], count = factor, count + 1


@inline
def _add_lone_change(w: ValueFunction, state: Ints, weight: float, sums: Floats) -> None:
    locate(w, state)
    for axis in w.layout.lone_axes:
        if w.point[axis] != w.anchor[axis]:
            add_lone(w.layout, axis, w.point[axis], weight, sums)
            add_lone(w.layout, axis, w.anchor[axis], -weight, sums)


@inline
def _settle(w: ValueFunction, state: Ints, total: float, pairs: Floats, sums: Floats) -> None:
    """Add what `_add_change` put off, and `total` times the change from `state` to the anchor."""
    _add_lone_change(w, state, -total, sums)
    anchor, here = w.factors, w.changes
    read_factors(w.layout, w.point, here)
    here[-1] = 1.0
    for one in range(len(anchor)):
        half = 0.5 * total * (anchor[one] - here[one])
        summed = w.gradient[one] + half
        if summed != 0.0 or half != 0.0:
            for other in range(len(anchor)):
                pairs[one, other] += summed * anchor[other] + half * here[other]


@inline
def collect(w: ValueFunction, pairs: Floats, sums: Floats) -> None:
    """Empty `pairs` into `sums`. What the constant and the long terms get has no meaning."""
    for term in w.layout.product_terms:
        one, other = w.layout.terms[term, 0], w.layout.terms[term, 1]
        sums[term] += pairs[one, other] + pairs[other, one]
    pairs.fill(0.0)


@kernel
def fill_gradient_rows(
    scratch: tuple[Backup, Floats, float], states: Ints, weights: Floats, rows: Floats
) -> None:
    backup, pairs, base_weight = scratch
    for row in range(len(states)):
        add_gradient(backup, states[row], weights[row], base_weight, pairs, rows[row])
        collect(backup.w, pairs, rows[row])
