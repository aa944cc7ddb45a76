"""A basis as the arrays that kernels read.

An axis is a coordinate of the state, or a total of several. A factor that is in no product is
"lone": however many an axis has, they add up to one number to look up.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sojourn.agents.bases.factors import Factor
from sojourn.agents.bases.totals import Total, with_totals
from sojourn.envs.support.arrays import Floats, Ints

_LARGEST_LOOKUP = 20_000_000  # numbers


class BasisLayout(NamedTuple):
    """Products of factors. Factor number F, one past the last, is 1 and pads short terms."""

    low: Ints  # (A,) of each axis
    high: Ints
    lookup_starts: Ints  # (A,): axis c at value x is row lookup_starts[c] + x of each lookup
    shares: Ints  # each row holds what one coordinate at one value adds to each total
    lookup: Floats  # each row holds the factors of one axis at one value
    factor_starts: Ints  # (A + 1,)
    product_axes: Ints  # those that have such factors
    terms: Ints  # (M, at least 2) factor numbers; all F for a lone term
    product_terms: Ints  # the terms that are not lone, the constant first
    long_terms: Ints  # the terms with three factors or more
    shared_starts: Ints  # (A * A + 1,): for two axes c < d, at c * A + d
    shared: Ints  # the long terms that hold both: term, its factor of c, of d, then its others
    lone_lookup: Floats
    lone_starts: Ints  # (A + 1,)
    lone_axes: Ints
    lone_terms: Ints  # the term that each lone factor is
    ignores_draws: bool = False  # see `Features`


def lay_out(
    terms: Sequence[tuple[Factor, ...]], low: Ints, high: Ints, totals: tuple[Total, ...] = ()
) -> BasisLayout | None:
    """None if an axis ranges too widely to look its factors up."""
    coordinates = len(low)
    low, high = with_totals(np.array([low, high]), totals)
    axes, widths = len(low), high - low + 1
    factors = sorted(set().union(*(term for term in terms if len(term) > 1)))
    numbers = {factor: number for number, factor in enumerate(factors)}
    lone = {term[0]: at for at, term in enumerate(terms) if term and term[0] not in numbers}
    lone = dict(sorted(lone.items()))
    starts, lone_starts = (
        np.searchsorted([each.coordinate for each in group], np.arange(axes + 1))
        for group in (factors, lone)
    )
    depth = max(np.diff(starts).max() + np.diff(lone_starts).max() + len(totals), 1)
    if widths.sum(dtype=float) * depth > _LARGEST_LOOKUP:
        return None
    first_rows = np.cumsum(widths) - widths

    def looked_up(group: Sequence[Factor], starts: Ints) -> Floats:
        lookup = np.zeros((widths.sum(), np.diff(starts).max()))
        for number, factor in enumerate(group):
            axis = factor.coordinate
            rows = slice(first_rows[axis], first_rows[axis] + widths[axis])
            points = np.arange(low[axis], high[axis] + 1.0)
            lookup[rows, number - starts[axis]] = factor.at(points, low[axis])
        return lookup

    shares = np.zeros((widths[:coordinates].sum(), len(totals)), np.int64)
    for number, total in enumerate(totals):
        shares[:, number] = np.concatenate(
            [total.share(each, np.arange(low[each], high[each] + 1)) for each in range(coordinates)]
        )
    longest = max(2, *map(len, terms))
    padded = np.full((len(terms), longest), len(factors))
    for number, term in enumerate(terms):
        padded[number, : len(term)] = [numbers.get(factor, len(factors)) for factor in term]
    long_terms = [number for number, term in enumerate(terms) if len(term) > 2]
    shared = []
    for number in long_terms:
        for one, other in combinations(terms[number], 2):
            both = [numbers[one], numbers[other]]
            rest = [each for each in padded[number].tolist() if each not in both]
            shared.append([one.coordinate * axes + other.coordinate, number, *both, *rest])
    keyed = np.array(sorted(shared), np.int64).reshape(-1, longest + 2)
    lone_terms = np.array(list(lone.values()), np.int64)
    return BasisLayout(
        low,
        high,
        first_rows - low,
        shares,
        looked_up(factors, starts),
        starts,
        np.flatnonzero(np.diff(starts)),
        padded,
        np.setdiff1d(np.arange(len(terms)), lone_terms),
        np.array(long_terms, np.int64),
        np.searchsorted(keyed[:, 0], np.arange(axes * axes + 1)),
        np.ascontiguousarray(keyed[:, 1:]),
        looked_up(list(lone), lone_starts),
        lone_starts,
        np.flatnonzero(np.diff(lone_starts)),
        lone_terms,
    )
