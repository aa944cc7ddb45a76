"""Products of simple factors, simplest first, and placed where a policy goes."""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from sojourn.agents.bases.factors import Factor
from sojourn.agents.bases.features import Features, GroupColumns, Term
from sojourn.agents.bases.products import Ladder, products
from sojourn.agents.bellman.step import greedy
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.tables.rows import Rows

POLYNOMIALS, LOG, BENT, SPLINES = "polynomials", "log polynomials", "bent polynomials", "splines"
MOST_FUNCTIONS = 300
_HIGHEST_DEGREE = 24
_MOST_FACTORS = 6
_GROUPING_SWEEPS = 10


class Axis(NamedTuple):
    """One coordinate, as a policy uses it."""

    number: int
    low: float
    top: float  # the largest value that matters
    high: float
    points: Floats
    shares: Floats  # of the visits, at each of `points`

    @property
    def spread(self) -> float:
        return max(float(self.shares @ self.points) - self.low, 1.0)


def graded(model: Model, family: str, size: int, states: Ints, visits: Floats) -> Features:
    """The `size` simplest products of a family's factors, placed by `visits` to `states`."""
    axes = axes_of(np.array([model.low, model.high]), states, visits, model.high)
    return Features(model, graded_terms(axes, family, size))


def axes_of(ends: Ints, states: Ints, visits: Floats, reach: Ints) -> list[Axis]:
    """The columns of `states` that can vary between their two `ends`."""
    axes = []
    for number in np.flatnonzero(ends[1] > ends[0]).tolist():
        low, high = ends[:, number].astype(np.float64).tolist()
        points, positions = np.unique(states[:, number], return_inverse=True)
        shares = np.bincount(positions, visits) / visits.sum()
        top = max(float(reach[number]), low + 1)
        axes.append(Axis(number, low, top, high, points.astype(np.float64), shares))
    return axes


def graded_terms(axes: list[Axis], family: str, size: int) -> list[Term]:
    ladders = [
        sorted(FAMILIES[family](axis), key=lambda rung: rung[1])[: int(axis.high - axis.low)]
        for axis in axes
    ]
    terms: list[Term] = [()]
    for grade in range(1, _HIGHEST_DEGREE + 1):
        known = set(terms)
        found = islice(products(ladders, grade, _MOST_FACTORS), 30 * size)
        new = sorted((term for term in found if term not in known), key=_simplicity)
        terms += new[: size - len(terms)]
        if len(terms) == size:
            break
    return terms


def _simplicity(term: Term) -> tuple[int, int]:
    """Fewer factors first, then those of neighbouring coordinates."""
    return len(term), term[-1].coordinate - term[0].coordinate


def _polynomials(axis: Axis, highest: int = _HIGHEST_DEGREE) -> Ladder:
    degrees = range(1, highest + 1)
    return [(Factor(axis.number, "polynomial", (n, axis.low, axis.top)), n) for n in degrees]


def _log_polynomials(axis: Axis) -> Ladder:
    shape = (axis.low, axis.top, 2 * axis.spread)
    degrees = range(1, _HIGHEST_DEGREE + 1)
    return [(Factor(axis.number, "log polynomial", (n, *shape)), n) for n in degrees]


def _bent_polynomials(axis: Axis) -> Ladder:
    bends = [(axis.low, 1.5 * axis.spread**0.7, 2), (axis.low, 0.6 * axis.spread**0.5, 3)]
    if axis.top == axis.high:
        bends += [(axis.top, 2.0, 3), (axis.top, 0.6, 5)]
    rungs = [(Factor(axis.number, "bend", (edge, scale)), grade) for edge, scale, grade in bends]
    return [*_polynomials(axis), *rungs]


def _splines(axis: Axis) -> Ladder:
    """A cubic with kinks at ever finer quantiles of the visits, flattened to cover the tails."""
    flat = np.cumsum(np.sqrt(axis.shares))
    grades: dict[float, int] = {}
    for depth in range(1, 6):
        levels = flat[-1] * np.arange(1, 2**depth, 2) / 2**depth
        for knot in axis.points[np.searchsorted(flat, levels)].tolist():
            grades.setdefault(float(np.clip(knot, axis.low + 1, axis.top - 1)), depth + 1)
    kinks = [(Factor(axis.number, "kink", (knot,)), grade) for knot, grade in grades.items()]
    return [*_polynomials(axis, 3), *kinks]


FAMILIES: dict[str, Callable[[Axis], Ladder]] = {
    POLYNOMIALS: _polynomials,
    LOG: _log_polynomials,
    BENT: _bent_polynomials,
    SPLINES: _splines,
}


def grouped(model: Model, rows: Rows, values: Floats) -> Features:
    """Indicators of groups of states that look alike a few Bellman steps ahead of `values`.

    This is adaptive aggregation (after Bertsekas and Castañon 1989), for tables whose states have
    no coordinates to be smooth in.
    """
    for _ in range(_GROUPING_SWEEPS):
        values = values + rows.least_time * greedy(rows, values).delta
    order = np.argsort(values)
    gaps = np.diff(values[order])
    cuts = np.flatnonzero(gaps > 1e-10 * gaps.sum())
    if len(cuts) > MOST_FUNCTIONS - 2:
        # Half of the cuts go in the widest gaps, and half keep the groups of like size.
        half = MOST_FUNCTIONS // 2 - 1
        widest = np.argpartition(-gaps, half)[:half]
        cuts = np.union1d(widest, cuts[np.linspace(0, len(cuts) - 1, half).astype(int)])
    groups = np.empty(rows.count, np.int64)
    groups[order] = np.searchsorted(cuts, np.arange(rows.count))
    return Features(model, others=[GroupColumns(model, rows.states, groups)])
