"""A basis once it is bound to a model: M definite functions, of which the first is constant."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from sojourn.agents.bases.compiled import fill_matrix, fill_values, value_function
from sojourn.agents.bases.factors import Factor
from sojourn.agents.bases.layout import BasisLayout, lay_out
from sojourn.agents.bases.totals import Total, with_totals
from sojourn.envs.engine.indexing import ABSENT, StateIndex
from sojourn.envs.engine.process import shown_states
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError, TooLargeError

Term: TypeAlias = tuple[Factor, ...]  # a product, with at most one factor per coordinate
Columns: TypeAlias = "GroupColumns | FunctionColumns"  # functions that only NumPy computes

MAX_FUNCTIONS = 5000  # planners solve M x M systems
_BLOCK_NUMBERS = 4_000_000


class Features:
    """The constant, then products of factors, then any other columns.

    A factor's coordinate is one of the model's, or past those one of the `totals`.
    `ignores_draws` says that neither a reward nor any function depends on what is drawn, so that
    one outcome can stand for all.
    """

    def __init__(
        self,
        model: Model,
        terms: Iterable[Term] = (),
        others: Sequence[Columns] = (),
        totals: Iterable[Total] = (),
        ignores_draws: bool = False,
    ) -> None:
        self.model, self.totals, self.ignores_draws = model, tuple(totals), ignores_draws
        self.terms = list(dict.fromkeys([(), *(tuple(sorted(term)) for term in terms)]))
        self.others = list(others)
        self.size = len(self.terms) + sum(other.size for other in self.others)
        require_few(self.size)

    @cached_property
    def layout(self) -> BasisLayout | None:
        """The products in the form that kernels read, unless a coordinate ranges too widely."""
        layout = lay_out(self.terms, self.model.low, self.model.high, self.totals)
        return layout and layout._replace(ignores_draws=self.ignores_draws)

    @property
    def is_compiled(self) -> bool:
        return not self.others and self.layout is not None

    def reads(self, coordinates: Iterable[int]) -> bool:
        """Whether any function may depend on one of them."""
        read = {factor.coordinate for term in self.terms for factor in term}
        read = read.union(*(total.coordinates for total in self.totals))
        return bool(self.others) or not read.isdisjoint(coordinates)

    def matrix(self, states: Ints) -> Floats:
        """(states, M). Callers keep `states` to about `block_size`."""
        matrix = np.zeros((len(states), len(self.terms)))
        if self.layout is not None:
            scratch = value_function(self.layout, np.zeros(len(self.terms)))
            fill_matrix(scratch, np.require(states, np.int64, ["C", "W"]), np.ones(1), matrix)
        else:
            points = with_totals(states, self.totals).astype(np.float64)
            low = with_totals(self.model.low[None], self.totals)[0]
            factors = {
                factor: factor.at(points[:, factor.coordinate], low[factor.coordinate])
                for factor in set().union(*self.terms)
            }
            for column, term in enumerate(self.terms):
                matrix[:, column] = np.prod([factors[factor] for factor in term], axis=0)
        if not self.others:
            return matrix
        return np.hstack([matrix, *(other.matrix(states) for other in self.others)])

    @property
    def block_size(self) -> int:
        return max(_BLOCK_NUMBERS // self.size, 1)

    def values(self, states: Ints, coefficients: Floats) -> Floats:
        """w of (1.1)."""
        values = np.empty(len(states))
        if self.layout is not None and not self.others:
            function = value_function(self.layout, coefficients)
            fill_values(function, np.require(states, np.int64, ["C", "W"]), values)
            return values
        for first in range(0, len(states), self.block_size):
            block = slice(first, first + self.block_size)
            values[block] = self.matrix(states[block]) @ coefficients
        return values


class GroupColumns:
    """The indicator of each group of states. A state in no group has 0 in every column."""

    def __init__(self, model: Model, states: Ints, groups: Ints) -> None:
        self.groups = groups
        self.size = int(groups.max()) + 1
        self.index = StateIndex(model.low, model.high, states)

    def matrix(self, states: Ints) -> Floats:
        numbers = self.index.find(states)
        known = np.flatnonzero(numbers != ABSENT)
        matrix = np.zeros((len(states), self.size))
        matrix[known, self.groups[numbers[known]]] = 1
        return matrix


class FunctionColumns:
    """The user's function, which takes either a batch of states or one at a time."""

    def __init__(self, model: Model, function: Callable[[Floats], Any], batched: bool) -> None:
        self._model, self._function, self._batched = model, function, batched
        # Two rows more than there are coordinates, so that a transposed answer cannot pass.
        self.size = self._call(np.tile(model.start, (len(model.high) + 2, 1))).shape[1]

    def matrix(self, states: Ints) -> Floats:
        matrix = self._call(states)
        if matrix.shape[1] != self.size:
            raise SojournError(
                f"The basis function gave {self.size} numbers per state, and later "
                f"{matrix.shape[1]}. If it takes one state at a time, pass batched=False."
            )
        return matrix

    def _call(self, states: Ints) -> Floats:
        vectors = shown_states(self._model, states).astype(np.float64)
        if self._batched:
            matrix = np.asarray(self._function(vectors), np.float64)
        else:
            matrix = np.array([self._function(vector) for vector in vectors], np.float64)
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        if matrix.ndim != 2 or len(matrix) != len(states):
            raise SojournError(
                f"Given states of shape {states.shape}, the basis function must return an array of "
                f"shape ({len(states)}, M), not {matrix.shape}. If it takes one state at a time, "
                "use FunctionBasis(function, batched=False)."
            )
        finite = np.isfinite(matrix).all(axis=1)
        if not finite.all():
            raise SojournError(
                f"The basis function is not finite at state {states[finite.argmin()].tolist()}."
            )
        return matrix


def require_few(count: int) -> None:
    if count > MAX_FUNCTIONS:
        raise TooLargeError(
            f"This basis has {count:,} functions or more, and planners take at most "
            f"{MAX_FUNCTIONS:,}. Lower its degree or coarsen it, or use ExactAgent."
        )
