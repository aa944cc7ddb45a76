"""What the tuner tries: some candidate bases, and variations of the best one.

The Galerkin equations (LSTD) are most exact under the visit frequencies themselves, but can go
badly wrong where the policy seldom is. Residual minimization under flatter weights is safer.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from sojourn.agents.default_bases.graded import BENT, LOG, POLYNOMIALS, SPLINES
from sojourn.agents.default_bases.shaped import (
    COORDINATES,
    COUNTS,
    CROSSED_CURVES,
    CURVES,
    LINES,
    PAIRED_CURVES,
    POOLS,
    QUADRATIC,
    SUMS,
)

FIRST_HORIZON, _LONGEST_HORIZON, _HORIZON_FACTOR = 10, 270, 3  # in decisions
_BOOTSTRAPPED_HORIZON = 90
AGGREGATION = "aggregation"


class Style(NamedTuple):
    """How a basis is fitted."""

    projection: str
    power: float  # the weights are the visit frequencies to this power
    off_policy: float  # the share of the visits that come from other policies than the best
    price: float  # of violating a constraint, where the planner is the smoothed LP
    damping: float = 0.0  # in decisions; see `Fitting`


LSTD = Style("galerkin", power=1.0, off_policy=0.02, price=3)
DAMPED_LSTD = Style("galerkin", power=1.0, off_policy=0.02, price=3, damping=1.0)
RESIDUAL = Style("least_squares", power=0.5, off_policy=0.15, price=10)
FLAT_RESIDUAL = Style("least_squares", power=0.25, off_policy=0.3, price=3)


class Recipe(NamedTuple):
    family: str
    size: int
    style: Style = DAMPED_LSTD
    view: str = COORDINATES  # what the basis is a function of
    horizon: float | None = None  # in decisions. A finite one bounds the value of a bad policy
    bootstraps: bool = False  # whether the horizon ends in the last policy's w


Variation: TypeAlias = Callable[[Recipe], Recipe]


def _with(**changes: Any) -> Variation:
    return lambda recipe: recipe._replace(**changes)


def larger(recipe: Recipe) -> Recipe:
    return recipe._replace(size=3 * recipe.size)


def farther(recipe: Recipe) -> Recipe:
    horizon = recipe.horizon or _LONGEST_HORIZON
    return recipe._replace(
        horizon=_HORIZON_FACTOR * horizon if horizon < _LONGEST_HORIZON else None
    )


def bootstrapping(recipe: Recipe) -> Recipe:
    return recipe._replace(horizon=_BOOTSTRAPPED_HORIZON, bootstraps=True)


def nearer(recipe: Recipe) -> Recipe:
    horizon = recipe.horizon
    return recipe._replace(horizon=horizon / _HORIZON_FACTOR if horizon else _LONGEST_HORIZON)


#: The most structured come first, since each starts from the best policy so far.
CANDIDATES = (
    Recipe(CURVES, 40, view=SUMS),
    Recipe(POLYNOMIALS, 30, view=COUNTS),
    Recipe(LINES, 40),
    Recipe(CURVES, 200, view=POOLS),
    Recipe(CROSSED_CURVES, 500),
    Recipe(QUADRATIC, 700, RESIDUAL),
    Recipe(POLYNOMIALS, 70),
)
#: With a table one candidate is screened at first, and others only if the bounds stay apart.
FIRST_ON_A_TABLE = Recipe(POLYNOMIALS, 60, FLAT_RESIDUAL)
#: For episodes on a table, where walls and pits make the value jump.
GROUPS = Recipe(AGGREGATION, 300, Style("galerkin", power=0.25, off_policy=0.1, price=3))

VARIATIONS: tuple[Variation, ...] = (
    larger,
    _with(family=LOG, size=200, style=LSTD, horizon=None),
    farther,
    _with(family=SPLINES, size=300, style=RESIDUAL),
    _with(family=CROSSED_CURVES, size=500),
    _with(family=LOG, size=300, style=RESIDUAL, horizon=None),
    _with(family=PAIRED_CURVES, size=500, style=DAMPED_LSTD),
    _with(family=BENT, size=300, style=LSTD),
    _with(style=LSTD),
    nearer,
)
#: Fewer, since an LP is slow, above all under flat weights.
LP_VARIATIONS: tuple[Variation, ...] = (
    _with(family=LOG, size=100, style=LSTD, horizon=None),
    _with(family=SPLINES, size=100, style=RESIDUAL),
    _with(style=LSTD._replace(price=1.5)),
    _with(family=BENT, size=100, style=LSTD._replace(price=1.5)),
    _with(family=SPLINES, size=100, style=LSTD),
    _with(family=LOG, size=200, style=LSTD),
    farther,
    nearer,
)
