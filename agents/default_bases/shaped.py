"""Bases that follow the structure found in a model."""

from functools import partial
from itertools import combinations, pairwise, product

import numpy as np

from sojourn.agents.bases.factors import Factor
from sojourn.agents.bases.features import Features, Term
from sojourn.agents.bases.totals import Total, with_totals
from sojourn.agents.default_bases.crossings import COARSE, FINE
from sojourn.agents.default_bases.graded import POLYNOMIALS, Axis, axes_of, graded_terms
from sojourn.agents.default_bases.structure import Structure
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Floats, Ints

#: Families beside the graded ones: a function of each axis, and then products of two axes.
CURVES, PAIRED_CURVES = "curves", "curves and pairs"
CROSSED_CURVES, LINES, QUADRATIC = "crossed curves", "lines", "quadratic"
#: What a basis is a function of. With no pools, POOLS is the same as COORDINATES.
COORDINATES, SUMS, COUNTS, POOLS = "coordinates", "sums", "counts", "coordinates and their total"

_RARE = 2e-4  # of the visits. A value seen less often gets no function of its own.
_FEWEST_TIME_KNOTS, _CLOCK_KNOTS = 3, 20


def suits(structure: Structure, view: str, family: str) -> bool:
    # Near the end a value is far from linear, and a crossing cannot change with the clock.
    if structure.clock is not None and family in (LINES, CROSSED_CURVES):
        return False
    return view in (COORDINATES, POOLS) or bool(totals_of(structure, view))


def totals_of(structure: Structure, view: str) -> tuple[Total, ...]:
    return {SUMS: structure.sums, COUNTS: structure.counts, POOLS: structure.pools}.get(view, ())


def shaped(
    model: Model,
    structure: Structure,
    view: str,
    family: str,
    size: int,
    states: Ints,
    visits: Floats,
    reach: Ints,
) -> Features:
    """At most about `size` functions of a family, placed by `visits` to `states`."""
    if family == POLYNOMIALS and not structure.independent:  # in case they do matter
        structure = structure._replace(exogenous=(), is_all_exogenous=False)
    totals = totals_of(structure, view)
    dimension = len(model.high)
    replaced = _replaced(totals) | set(structure.exogenous)
    ends = with_totals(np.array([model.low, model.high]), totals)
    states = with_totals(states, totals)
    reach = np.r_[reach, np.minimum(states[:, dimension:].max(axis=0) + 1, ends[1, dimension:])]
    axes = [axis for axis in axes_of(ends, states, visits, reach) if axis.number not in replaced]
    made = partial(Features, model, totals=totals, ignores_draws=structure.is_all_exogenous)
    if family == QUADRATIC:
        family, size = POLYNOMIALS, min((len(axes) + 1) * (len(axes) + 2) // 2, size)
    if family not in (LINES, CURVES, PAIRED_CURVES, CROSSED_CURVES):
        return made(graded_terms(axes, family, size))
    clock = next((axis for axis in axes if axis.number == structure.clock), None)
    axes = [axis for axis in axes if axis is not clock]
    pairs: list[Term] = []
    if family == PAIRED_CURVES:
        pairs = [(_line(one), _line(other)) for one, other in combinations(axes, 2)]
        pairs = sorted(pairs, key=lambda pair: pair[1].coordinate - pair[0].coordinate)
        pairs = pairs[: max(size - 2 * len(axes), 0)]
    if family == CROSSED_CURVES:
        pairs = _crossed(axes, structure.crossings, size - min(size // 3, FINE * len(axes)))
    each = max((size - len(pairs)) // max(len(axes), 1), 2)
    times = [] if clock is None else _curve(clock, max(int(each**0.5) - 1, _FEWEST_TIME_KNOTS))
    curves = [factor for axis in axes for factor in _curve(axis, each // (len(times) + 1))]
    curves = [*map(_line, axes)] if family == LINES else curves
    # Coordinates that drift with the clock would otherwise stand in for its finer shape.
    fine = [] if clock is None else _curve(clock, _CLOCK_KNOTS)
    terms: list[Term] = [(factor,) for factor in (*curves, *fine)]
    terms += [(factor, time) for factor in curves for time in times]
    return made(terms + pairs)


def _crossed(axes: list[Axis], crossings: tuple[tuple[int, int], ...], size: int) -> list[Term]:
    """All products of two curves, for as many of the strongest crossings as fit."""
    numbered = {axis.number: axis for axis in axes}
    terms, done = list[Term](), set[tuple[int, int]]()
    for one, other in crossings:
        if one in numbered and other in numbered and (other, one) not in done:
            new = list(
                product(_curve(numbered[one], FINE - 1), _curve(numbered[other], COARSE - 1))
            )
            if len(terms) + len(new) > size:
                break
            terms += new
            done.add((one, other))
    return terms


def _replaced(totals: tuple[Total, ...]) -> set[int]:
    """The coordinates that the totals stand for. Where sums all end in one, that one stays."""
    groups = [set(total.coordinates) for total in totals]
    least = [group for group in groups if not any(other < group for other in groups)]
    sums = [set(total.coordinates) for total in totals if total.level is None]
    counted = [set(total.coordinates) for total in totals if total.level is not None]
    return set().union(*groups) - set().union(*(g for g in least if g in sums and g not in counted))


def _line(axis: Axis) -> Factor:
    return Factor(axis.number, "polynomial", (1, axis.low, axis.top))


def _curve(axis: Axis, size: int) -> list[Factor]:
    """Any function of the values that are met, if `size` allows that, or else a smooth one."""
    met = axis.points[axis.shares > _RARE].tolist()
    if len(met) <= size + 1:
        spans = [(value, value) for value in met[1:-1]]
    else:
        flat = np.cumsum(np.sqrt(axis.shares))  # which gives the tails some knots too
        levels = flat[-1] * np.linspace(0.01, 0.99, max(size, 2))
        knots = np.unique(axis.points[np.searchsorted(flat, levels)]).tolist()
        spans = list(pairwise(knots))
    return [_line(axis), *(Factor(axis.number, "ramp", span) for span in spans)]
