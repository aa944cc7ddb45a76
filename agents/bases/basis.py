"""The bases that users choose from. Each includes the constant, and `+` joins any two."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from sojourn.agents.bases.factors import Factor
from sojourn.agents.bases.features import Features, FunctionColumns, GroupColumns, require_few
from sojourn.agents.bases.products import products_up_to
from sojourn.envs.models.model import Model
from sojourn.envs.models.simulator.features import features_of
from sojourn.envs.support.arguments import check_choice, check_integer, check_positive
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError


class Basis:
    """A recipe for the functions f of (1.1)."""

    def __add__(self, other: Any) -> "Basis":
        return Sum((*parts_of(self), *parts_of(as_basis(other))))

    def __radd__(self, other: Any) -> "Basis":
        return as_basis(other) + self

    def _bind(self, model: Model, reach: Ints) -> Features:
        raise NotImplementedError


@dataclass(frozen=True)
class Polynomial(Basis):
    """Every polynomial in the state's coordinates of at most this total degree."""

    degree: int = 3

    def __post_init__(self) -> None:
        check_integer("degree", self.degree, 0, 300)

    def _bind(self, model: Model, reach: Ints) -> Features:
        ladders = [
            [
                (Factor(axis, "polynomial", (power, float(low), float(top))), power)
                # On n points, higher powers than n - 1 add nothing.
                for power in range(1, min(self.degree, high - low) + 1)
            ]
            for axis, low, high, top in _ranges(model, reach)
        ]
        return Features(model, products_up_to(ladders, self.degree, self.degree))


@dataclass(frozen=True)
class Splines(Basis):
    """B-splines on equal intervals of each coordinate, and their products.

    Args:
        intervals: The number of pieces along each coordinate.
        degree: The degree of each piece.
        interactions: The most coordinates that one function depends on.
    """

    intervals: int = 4
    degree: int = 2
    interactions: int = 2

    def __post_init__(self) -> None:
        check_integer("intervals", self.intervals, 1, 1000)
        check_integer("degree", self.degree, 0, 5)
        check_integer("interactions", self.interactions, 1)

    def _bind(self, model: Model, reach: Ints) -> Features:
        ladders = []
        for axis, low, _, top in _ranges(model, reach):
            knots = np.linspace(low, top, min(self.intervals, top - low) + 1).tolist()
            numbers = range(1, len(knots) + self.degree - 1)  # the first follows from the others
            ladders.append([(Factor(axis, "spline", (n, self.degree, *knots)), 1) for n in numbers])
        return Features(model, products_up_to(ladders, self.interactions, self.interactions))


@dataclass(frozen=True)
class Bends(Basis):
    """Functions that bend near a boundary, where polynomials fit worst.

    They are exp(-distance / scale) for each coordinate and scale, and their products with each
    other and with the coordinates.

    Args:
        scales: The distances over which they fade.
        edges: "low" for an empty queue, "high" for a full buffer, or "both".
        interactions: The most coordinates that one function depends on.
    """

    scales: Sequence[float] = (3.0,)
    edges: str = "low"
    interactions: int = 2

    def __post_init__(self) -> None:
        scales = tuple(
            check_positive("Each scale", each) for each in np.ravel(self.scales).tolist()
        )
        object.__setattr__(self, "scales", scales)
        check_choice("edges", self.edges, ["low", "high", "both"])
        check_integer("interactions", self.interactions, 1)

    def _bind(self, model: Model, reach: Ints) -> Features:
        ladders = []
        for axis, low, high, top in _ranges(model, reach):
            edges = {"low": [low], "high": [high], "both": [low, high]}[self.edges]
            factors = [Factor(axis, "polynomial", (1, float(low), float(top)))]
            factors += [Factor(axis, "bend", (e, scale)) for e in edges for scale in self.scales]
            ladders.append([(factor, 1) for factor in factors])
        return Features(model, products_up_to(ladders, self.interactions, self.interactions))


@dataclass(frozen=True)
class Aggregation(Basis):
    """One indicator for each group of the table's states.

    Args:
        groups: The side of a block of states, as one whole number. Or a label for each state of
            the table. Or a function from (states, R) state vectors to those labels.
    """

    groups: Any

    def _bind(self, model: Model, reach: Ints) -> Features:
        states = model.table.state_vectors
        if callable(self.groups):
            labels = np.asarray(self.groups(states))
        elif np.ndim(self.groups) == 0:
            labels = (states - model.low) // check_integer("groups", self.groups, 1)
        else:
            labels = np.asarray(self.groups)
        if labels.shape[:1] != (len(states),):
            raise SojournError(
                f"groups must give a label for each of the {len(states):,} states, but has shape "
                f"{labels.shape}."
            )
        groups = np.unique(labels, axis=0, return_inverse=True)[1].reshape(-1)
        require_few(int(groups.max()) + 1)
        return Features(model, others=[GroupColumns(model, states, groups)])

    def __repr__(self) -> str:
        return f"Aggregation({self.groups if isinstance(self.groups, int) else '...'})"


@dataclass(frozen=True)
class Indicators(Basis):
    """One function per state, with which every planner is exact."""

    def _bind(self, model: Model, reach: Ints) -> Features:
        return bind(Aggregation(np.arange(model.table.n_states)), model, reach)


@dataclass(frozen=True)
class FunctionBasis(Basis):
    """The user's own functions. A bare function passed as `basis=` becomes one of these.

    Args:
        function: From a (states, R) array of floats to a (states, M) array.
        batched: False if it takes one state vector and returns M numbers.
    """

    function: Callable[[Floats], Any]
    batched: bool = True

    def _bind(self, model: Model, reach: Ints) -> Features:
        return Features(model, others=[FunctionColumns(model, self.function, self.batched)])

    def __repr__(self) -> str:
        return f"FunctionBasis({getattr(self.function, '__name__', '...')})"


@dataclass(frozen=True)
class Sum(Basis):
    parts: tuple[Basis, ...]

    def _bind(self, model: Model, reach: Ints) -> Features:
        bound = [bind(part, model, reach) for part in self.parts]
        terms = [term for features in bound for term in features.terms]
        return Features(model, terms, [other for features in bound for other in features.others])

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


def bind(basis: Basis, model: Model, reach: Ints) -> Features:
    """The functions for a model whose states matter from `model.low` to `reach`."""
    return basis._bind(model, reach)  # noqa: SLF001


def joined(features: Features, name: str, basis: Basis | None, reach: Ints) -> tuple[Features, str]:
    """Some functions and their name, with those of any `basis` added."""
    if basis is None:
        return features, name
    added = bind(basis, features.model, reach)
    terms, others = features.terms + added.terms, features.others + added.others
    return Features(features.model, terms, others, features.totals), f"{name} + {basis!r}"


def offered_by(model: Model) -> FunctionBasis | None:
    """The model's own `features`."""
    return None if (function := features_of(model)) is None else FunctionBasis(function)


def parts_of(basis: Basis) -> tuple[Basis, ...]:
    return basis.parts if isinstance(basis, Sum) else (basis,)


#: What agents take as `basis`. A function maps (states, R) vectors to (states, M) numbers.
BasisLike: TypeAlias = Basis | Callable[[Floats], Any]


def as_basis(basis: Any) -> Basis:
    if isinstance(basis, Basis):
        return basis
    if callable(basis) and not isinstance(basis, type):
        return FunctionBasis(basis)
    raise SojournError(
        f"basis must be a basis such as Polynomial(3), or a function of the states, not {basis!r}."
    )


def _ranges(model: Model, reach: Ints) -> list[tuple[int, int, int, int]]:
    """Each coordinate that varies: its number, its least and greatest values, and its reach."""
    columns = zip(model.low.tolist(), model.high.tolist(), reach.tolist(), strict=True)
    return [
        (axis, low, high, max(top, low + 1))
        for axis, (low, high, top) in enumerate(columns)
        if high > low
    ]
