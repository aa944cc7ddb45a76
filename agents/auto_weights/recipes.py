"""The portfolios of `weights="auto"`. They were chosen on the published instances and on the
tuning families in `benchmarks/families.py`.

The Galerkin equations are most exact when the weights are the visit frequencies themselves, but
can then go badly wrong where the policy seldom is. Least squares with flatter weights is the
safety net: power 0 weighs all states alike. An opening starts small and with a short horizon,
since the first policy is bad and its long-run value is wild. `Recipe` explains each field.
"""

from functools import partial
from typing import Any, NamedTuple

from sojourn.agents.auto_weights.sample_tuner import Move, next_horizon
from sojourn.agents.auto_weights.shaped_bases import (
    COUNTS,
    CROSSED_CURVES,
    CURVES,
    KINDS,
    LINES,
    PAIRED_CURVES,
    POOLS,
    QUADRATIC,
    SUMS,
)
from sojourn.agents.auto_weights.tuner import AGGREGATION, Recipe


class Plan(NamedTuple):
    opening: tuple[Recipe, ...]
    portfolio: tuple[Recipe, ...]
    reserve: tuple[Recipe, ...] = ()  # slower, and used only if the bounds are still far apart
    grouping: tuple[Recipe, ...] = ()  # likewise, for episodes: walls and pits make V jump
    lanes: tuple[Recipe, ...] = ()  # without a table, these two replace the rest
    moves: tuple[Move, ...] = ()
    method: str | None = None  # replaces that of every recipe


PLAIN, LOG, BENT, SPLINES = "polynomials", "log polynomials", "bent polynomials", "splines"
_galerkin, _least_squares, _smoothed = (
    partial(Recipe, method=method) for method in ("galerkin", "least_squares", "smoothed")
)

# The most structured lanes come first, since each starts from the best policy so far.
_lane = partial(_galerkin, power=1.0, iterations=3, steadying=1.0)
_lp_lane = partial(_smoothed, power=1.0, iterations=6, price=3)
_PURE = {"method": "galerkin", "power": 1.0, "iterations": 2, "steadying": 0.0}


def _change(**changes: Any) -> Move:
    return lambda recipe: recipe._replace(**changes)


def _larger(recipe: Recipe) -> Recipe:
    return recipe._replace(size=3 * recipe.size, iterations=2)


def _farther(recipe: Recipe) -> Recipe:
    return recipe._replace(horizon=next_horizon(recipe.horizon))


def _nearer(recipe: Recipe) -> Recipe:
    return recipe._replace(horizon=(recipe.horizon or 900) / 3)


PROJECTION_PLAN = Plan(
    opening=(
        _least_squares(PLAIN, size=30, power=0.25, horizon=10, iterations=8, exploratory=True),
        _least_squares(PLAIN, size=100, power=0.25, horizon=30, iterations=8, exploratory=True),
        _least_squares(PLAIN, size=160, power=0.25, horizon=100, iterations=6, exploratory=True),
    ),
    portfolio=(
        _least_squares(SPLINES, size=200, power=0.5, off_policy=0.15),
        _galerkin(LOG, size=160, power=1.0),
        _least_squares(SPLINES, size=300, power=0.15, horizon=300, iterations=6, exploratory=True),
        _least_squares(LOG, size=300, power=0.75, off_policy=0.15),
        _least_squares(
            SPLINES, size=300, power=1.0, horizon=300, off_policy=0.001, uniform_share=1e-3
        ),
        _galerkin(SPLINES, size=300, power=1.0, uniform_share=0.01),
        _least_squares(PLAIN, size=300, power=0.5, off_policy=0.15),
        _galerkin(BENT, size=300, power=1.0),
    ),
    lanes=(
        _lane(CURVES, size=40, view=SUMS),
        _lane(PLAIN, size=30, view=COUNTS),
        _lane(LINES, size=60, view=KINDS),
        _lane(LINES, size=40),
        _lane(CURVES, size=200, view=POOLS),
        _lane(CROSSED_CURVES, size=500),
        _least_squares(QUADRATIC, size=700, power=0.5),
        _lane(PLAIN, size=70),
    ),
    moves=(
        _larger,
        _farther,
        _change(family=CROSSED_CURVES, size=500, iterations=2),
        _change(family=PLAIN, size=300, **_PURE),
        _change(family=LOG, size=300, **_PURE),
        _change(iterations=1),
        _change(family=PAIRED_CURVES, size=500, method="galerkin", power=1.0, steadying=3.0),
        _change(**_PURE),
        _nearer,
        _change(family=SPLINES, size=200, method="least_squares", power=0.5, off_policy=0.15),
    ),
    grouping=(_galerkin(AGGREGATION, size=300, power=0.25, uniform_share=0.1),),
)

LP_PLAN = Plan(
    opening=(
        _smoothed(PLAIN, size=30, power=0.25, horizon=10, iterations=6, exploratory=True, price=3),
        _smoothed(
            SPLINES, size=60, power=0.25, horizon=30, iterations=6, exploratory=True, price=3
        ),
    ),
    portfolio=(
        _smoothed(LOG, size=100, power=1.0, iterations=8, price=3),
        _smoothed(
            SPLINES, size=100, power=0.5, horizon=30, iterations=10, off_policy=0.15, price=10000
        ),
        _smoothed(
            SPLINES, size=100, power=1.0, horizon=30, iterations=10, uniform_share=0.03, price=3
        ),
        _smoothed(
            SPLINES, size=100, power=1.0, horizon=300, iterations=10, uniform_share=0.01, price=3
        ),
        _smoothed(
            SPLINES, size=120, power=0.75, horizon=1000, iterations=8, off_policy=0.15, price=10
        ),
    ),
    reserve=(
        _smoothed(SPLINES, size=100, power=1.0, iterations=8, off_policy=0.1, price=1.5),
        _smoothed(BENT, size=200, power=1.0, iterations=8, off_policy=0.1, price=1.5),
        _smoothed(SPLINES, size=200, power=1.0, iterations=8, price=1.7),
    ),
    lanes=(
        _lp_lane(CURVES, size=40, view=SUMS),
        _lp_lane(PLAIN, size=30, view=COUNTS),
        _lp_lane(LINES, size=60, view=KINDS),
        _lp_lane(LINES, size=40),
        _lp_lane(CURVES, size=150),
        _lp_lane(PLAIN, size=40, power=0.25),
    ),
    moves=(
        _change(price=1.5, iterations=8),
        _change(family=SPLINES, size=100, iterations=10, uniform_share=0.03),
        _farther,
        lambda recipe: recipe._replace(size=min(2 * recipe.size, 200)),
        _change(family=CROSSED_CURVES, size=150),
        _change(family=LOG, size=100),
        _change(price=6),
        _nearer,
    ),
    grouping=(_smoothed(AGGREGATION, size=300, power=0.25, uniform_share=0.1),),
)
