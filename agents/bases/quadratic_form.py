"""A basis for the value of a given policy, where no search for one can be afforded."""

from itertools import combinations

import numpy as np
import scipy  # its sub-packages load on first use

from sojourn.agents.bases.factors import Factor
from sojourn.agents.bases.features import Features, Term
from sojourn.envs.engine.dynamics import (
    FIRST,
    FIRST_CHANGE,
    SECOND,
    SECOND_CHANGE,
    SLOT,
    compute_mask,
)
from sojourn.envs.engine.process import dynamics_of, has_events
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Floats, Ints

_USUAL_FUNCTIONS = 550
_BEND_SCALES = (2.0, 0.6, 6.0)
_FEW_COORDINATES = 9
_PROBED_STATES = 200


def quadratic_form(model: Model, states: Ints, most: int = _USUAL_FUNCTIONS) -> Features:
    """A quadratic in the coordinates and in functions that bend near their lower limits.

    If that is too large, the bends of distant coordinates go first. Those of neighbours may take it
    past its usual size, up to `most` functions.
    """
    axes = np.flatnonzero(model.high > model.low).tolist()
    scales = _BEND_SCALES if len(axes) <= _FEW_COORDINATES else _BEND_SCALES[:1]
    lines, bends, terms = {}, {}, list[Term]()
    for axis in axes:
        low = float(model.low[axis])
        top = max(float(states[:, axis].max()), low + 1)
        lines[axis], square = (Factor(axis, "polynomial", (n, low, top)) for n in (1, 2))
        bends[axis], *others = (Factor(axis, "bend", (low, scale)) for scale in scales)
        own = [lines[axis], square, bends[axis], *others][: model.high[axis] - model.low[axis]]
        terms += [(factor,) for factor in own]
    distances = _distances(model, states)
    pairs = sorted(combinations(axes, 2), key=distances.__getitem__)
    terms += [(lines[one], lines[other]) for one, other in pairs]
    with_neighbours = len(terms) + 3 * sum(distances[pair] <= 1 for pair in pairs)
    for one, other in pairs:
        terms += [
            (bends[one], lines[other]),
            (lines[one], bends[other]),
            (bends[one], bends[other]),
        ]
    return Features(model, terms[: np.clip(with_neighbours, _USUAL_FUNCTIONS - 1, most - 1)])


def _distances(model: Model, states: Ints) -> Floats:
    """Between coordinates. Those that one station moves are neighbours, whatever their order."""
    places = np.arange(len(model.high), dtype=np.float64)
    if not has_events(model):
        return np.abs(places[:, None] - places)
    dynamics, moved = dynamics_of(model), np.zeros((len(model.choices), len(places)))
    station_of = np.repeat(np.arange(len(model.choices)), model.choices)
    for state in states[:: len(states) // _PROBED_STATES + 1]:
        moves = dynamics.moves[: compute_mask(dynamics, state.copy())]
        for coordinate, change in ((FIRST, FIRST_CHANGE), (SECOND, SECOND_CHANGE)):
            chosen = moves[(moves[:, SLOT] >= 0) & (moves[:, change] != 0)]
            moved[station_of[chosen[:, SLOT]], chosen[:, coordinate]] = 1
    return np.asarray(scipy.sparse.csgraph.shortest_path(moved.T @ moved, unweighted=True))
