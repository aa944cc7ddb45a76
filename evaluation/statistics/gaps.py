"""The gap of a value to a known optimum."""

import math

_ACCURACY = 1e-8  # of exact values, relatively


def shortfall(value: float, best: float) -> float | None:
    """How far a value is below the best, as a share of it. Within the solvers' accuracy, 0.

    It is infinite if just one of the two is, and None if there is no share: the best is 0.
    """
    if math.isclose(value, best, rel_tol=_ACCURACY):
        return 0.0
    if math.isinf(value) or math.isinf(best):
        return best - value
    return (best - value) / abs(best) if best else None


def gap_at_most(value: float | None, upper: float | None) -> float | None:
    """The greatest `shortfall` from any optimum up to `upper`. None if that might be 0."""
    if value is None or upper is None or not math.isfinite(value + upper) or value * upper < 0:
        return None
    gap = shortfall(value, upper)
    return gap and max(gap, 0.0)
