"""A basis for the value of a given policy, where no search for one can be afforded."""

from itertools import combinations

import numpy as np

from sojourn.agents.bases.factors import Factor
from sojourn.agents.bases.features import Features, Term
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Ints

_MOST_FUNCTIONS = 550
_BEND_SCALES = (2.0, 0.6, 6.0)
_FEW_COORDINATES = 9


def quadratic_form(model: Model, states: Ints) -> Features:
    """A quadratic in the coordinates and in functions that bend near their lower limits.

    If that is too large, the bends of distant coordinates go first.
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
    pairs = sorted(combinations(axes, 2), key=lambda pair: pair[1] - pair[0])
    terms += [(lines[one], lines[other]) for one, other in pairs]
    for one, other in pairs:
        terms += [
            (bends[one], lines[other]),
            (lines[one], bends[other]),
            (bends[one], bends[other]),
        ]
    return Features(model, terms[: _MOST_FUNCTIONS - 1])
