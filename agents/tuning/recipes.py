"""The portfolios of `weights="auto"`. They were chosen on the published instances and on the
tuning families in `benchmarks/families.py`.

The Galerkin equations are most exact when the weights are the visit frequencies themselves, but
can then go badly wrong where the policy seldom is. Least squares with flatter weights is the
safety net: power 0 weighs all states alike.
"""

from sojourn.agents.tuning.search import Recipe

PLAIN, LOG, BENT = "polynomials", "log polynomials", "bent polynomials"

PROJECTION_OPENING = (
    Recipe(PLAIN, 20, 0.5, "least_squares"),
    Recipe(BENT, 100, 0.25, "least_squares"),
)
PROJECTION_PORTFOLIO = (
    Recipe(BENT, 160, 0.5, "least_squares"),
    Recipe(LOG, 160, 1.0, "galerkin"),
    Recipe(PLAIN, 300, 0.5, "least_squares"),
    Recipe(BENT, 300, 1.0, "galerkin"),
    Recipe(PLAIN, 60, 1.0, "galerkin"),
    Recipe(LOG, 300, 0.75, "least_squares"),
)

# The number in a method is the price of violating a constraint.
LP_OPENING = (Recipe(PLAIN, 20, 0.5, "smoothed 5"),)
LP_PORTFOLIO = (
    Recipe(BENT, 60, 0.5, "smoothed 5"),
    Recipe(LOG, 100, 1.0, "smoothed 3"),
    Recipe(PLAIN, 100, 0.5, "smoothed 2"),
    Recipe(BENT, 100, 1.0, "smoothed 10"),
)
