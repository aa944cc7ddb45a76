"""The default bases, shaped by the model's ranges and by where a policy goes."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from sojourn.agents.bases.factors import Factor
from sojourn.agents.bases.features import Features, GroupColumns, Term
from sojourn.agents.bases.products import Ladder, products
from sojourn.agents.bellman.step import greedy
from sojourn.agents.exact.policy_iteration import step_size
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.tables.rows import Rows

MOST_FUNCTIONS = 300
_HIGHEST_DEGREE = 24
_MOST_FACTORS = 6
_GROUPING_SWEEPS = 10


def graded(model: Model, family: str, size: int, means: Floats, reach: Ints) -> Features:
    """The `size` simplest products of a family's factors.

    Args:
        means: The mean of each coordinate under the policy.
        reach: The largest value of each coordinate that matters.
    """
    ladders = []
    for axis in np.flatnonzero(model.high > model.low).tolist():
        low, high = float(model.low[axis]), float(model.high[axis])
        top, spread = max(float(reach[axis]), low + 1), max(float(means[axis]) - low, 1.0)
        ladders.append(FAMILIES[family](axis, low, top, high, spread)[: int(high - low)])
    terms: list[Term] = [()]
    for grade in range(1, _HIGHEST_DEGREE + 1):
        known = set(terms)
        found = islice(products(ladders, grade, _MOST_FACTORS), 30 * size)
        new = sorted((term for term in found if term not in known), key=_simplicity)
        terms += new[: size - len(terms)]
        if len(terms) == size:
            break
    return Features(model, terms)


def _simplicity(term: Term) -> tuple[int, int]:
    """Fewer factors first, then those of neighbouring coordinates."""
    return len(term), term[-1].coordinate - term[0].coordinate


def _polynomials(axis: int, low: float, top: float, high: float, spread: float) -> Ladder:
    degrees = range(1, _HIGHEST_DEGREE + 1)
    return [(Factor(axis, "polynomial", (degree, low, top)), degree) for degree in degrees]


def _log_polynomials(axis: int, low: float, top: float, high: float, spread: float) -> Ladder:
    degrees = range(1, _HIGHEST_DEGREE + 1)
    return [(Factor(axis, "log polynomial", (n, low, top, 2 * spread)), n) for n in degrees]


def _bent_polynomials(axis: int, low: float, top: float, high: float, spread: float) -> Ladder:
    bends = [(low, 1.5 * spread**0.7, 2), (low, 0.6 * spread**0.5, 3)]
    if top == high:
        bends += [(high, 2.0, 3), (high, 0.6, 5)]
    ladder = list(_polynomials(axis, low, top, high, spread))
    ladder += [(Factor(axis, "bend", (edge, scale)), grade) for edge, scale, grade in bends]
    return sorted(ladder, key=lambda rung: rung[1])


FAMILIES: dict[str, Callable[[int, float, float, float, float], Ladder]] = {
    "polynomials": _polynomials,
    "log polynomials": _log_polynomials,
    "bent polynomials": _bent_polynomials,
}


def grouped(model: Model, rows: Rows, values: Floats) -> Features:
    """Indicators of groups of states that look alike a few Bellman steps ahead of `values`.

    This is adaptive aggregation (after Bertsekas and Castañon 1989), for tables whose states have
    no coordinates to be smooth in.
    """
    for _ in range(_GROUPING_SWEEPS):
        values = values + step_size(rows) / 0.9 * greedy(rows, values).delta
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
