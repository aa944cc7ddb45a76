"""The portfolios of `weights="auto"`. They were chosen on the published instances and on the
tuning families in `benchmarks/families.py`.

The Galerkin equations are most exact when the weights are the visit frequencies themselves, but
can then go badly wrong where the policy seldom is. Least squares with flatter weights is the
safety net: power 0 weighs all states alike.
"""

from typing import NamedTuple

from sojourn.agents.tuning.search import Recipe


class Plan(NamedTuple):
    sample_opening: tuple[Recipe, ...]  # without a table, the first visits are a heuristic's
    opening: tuple[Recipe, ...]
    portfolio: tuple[Recipe, ...]
    reserve: tuple[Recipe, ...] = ()  # slower, and used only if the bounds are still far apart


PLAIN, LOG, BENT, SPLINES = "polynomials", "log polynomials", "bent polynomials", "splines"
SMOOTHED = "smoothed"

PROJECTION_PLAN = Plan(
    sample_opening=(
        Recipe(PLAIN, 70, 1.0, "galerkin", iterations=4),
        Recipe(PLAIN, 300, 1.0, "galerkin", iterations=2),
        Recipe(LOG, 300, 1.0, "galerkin", iterations=2),
    ),
    opening=(
        Recipe(PLAIN, 30, 0.25, "least_squares", 10, 8, roams=True),
        Recipe(PLAIN, 100, 0.25, "least_squares", 30, 8, roams=True),
        Recipe(PLAIN, 160, 0.25, "least_squares", 100, 6, roams=True),
    ),
    portfolio=(
        Recipe(SPLINES, 200, 0.5, "least_squares", aside=0.15),
        Recipe(LOG, 160, 1.0, "galerkin"),
        Recipe(SPLINES, 300, 0.15, "least_squares", 300, 6, roams=True),
        Recipe(LOG, 300, 0.75, "least_squares", aside=0.15),
        Recipe(SPLINES, 300, 1.0, "least_squares", 300, aside=0.001, everywhere=1e-3),
        Recipe(SPLINES, 300, 1.0, "galerkin", everywhere=0.01),
        Recipe(PLAIN, 300, 0.5, "least_squares", aside=0.15),
        Recipe(BENT, 300, 1.0, "galerkin"),
    ),
)

LP_PLAN = Plan(
    sample_opening=(Recipe(PLAIN, 70, 1.0, SMOOTHED, None, 8, price=3),),
    opening=(
        Recipe(PLAIN, 30, 0.25, SMOOTHED, 10, 6, roams=True, price=3),
        Recipe(SPLINES, 60, 0.25, SMOOTHED, 30, 6, roams=True, price=3),
    ),
    portfolio=(
        Recipe(LOG, 100, 1.0, SMOOTHED, None, 8, price=3),
        Recipe(SPLINES, 100, 0.5, SMOOTHED, 30, 10, aside=0.15, price=10000),
        Recipe(SPLINES, 100, 1.0, SMOOTHED, 30, 10, everywhere=0.03, price=3),
        Recipe(SPLINES, 100, 1.0, SMOOTHED, 300, 10, everywhere=0.01, price=3),
        Recipe(SPLINES, 120, 0.75, SMOOTHED, 1000, 8, aside=0.15, price=10),
    ),
    reserve=(
        Recipe(SPLINES, 100, 1.0, SMOOTHED, None, 8, aside=0.1, price=1.5),
        Recipe(BENT, 200, 1.0, SMOOTHED, None, 8, aside=0.1, price=1.5),
        Recipe(SPLINES, 200, 1.0, SMOOTHED, None, 8, price=1.7),
    ),
)
