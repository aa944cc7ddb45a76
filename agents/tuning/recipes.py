"""The portfolios of `weights="auto"`. They were chosen on the published instances and on the
tuning families in `benchmarks/families.py`.

The Galerkin equations are most exact when the weights are the visit frequencies themselves, but
can then go badly wrong where the policy seldom is. Least squares with flatter weights is the
safety net: power 0 weighs all states alike.
"""

from sojourn.agents.tuning.search import Recipe

PLAIN, LOG, BENT, SPLINES = "polynomials", "log polynomials", "bent polynomials", "splines"

PROJECTION_OPENING = (
    Recipe(PLAIN, 30, 0.25, "least_squares", 10, 8, roams=True),
    Recipe(PLAIN, 100, 0.25, "least_squares", 30, 8, roams=True),
    Recipe(PLAIN, 160, 0.25, "least_squares", 100, 6, roams=True),
)
PROJECTION_PORTFOLIO = (
    Recipe(SPLINES, 200, 0.5, "least_squares"),
    Recipe(LOG, 160, 1.0, "galerkin"),
    Recipe(SPLINES, 300, 0.15, "least_squares", 300, 6, roams=True),
    Recipe(LOG, 300, 0.75, "least_squares"),
    Recipe(SPLINES, 300, 1.0, "galerkin"),
    Recipe(PLAIN, 300, 0.5, "least_squares"),
    Recipe(BENT, 300, 1.0, "galerkin"),
)

# The number in a method is the price of violating a constraint.
LP_OPENING = (
    Recipe(PLAIN, 30, 0.25, "smoothed 3", 10, roams=True),
    Recipe(SPLINES, 60, 0.25, "smoothed 3", 30, roams=True),
)
LP_PORTFOLIO = (
    Recipe(SPLINES, 100, 0.5, "smoothed 3", 100),
    Recipe(LOG, 100, 1.0, "smoothed 3"),
    Recipe(SPLINES, 120, 0.25, "smoothed 5", 100),
    Recipe(SPLINES, 100, 1.0, "smoothed 3"),
    Recipe(SPLINES, 120, 0.75, "smoothed 10", 1000),
)
