"""The gap of a value to a known optimum."""

from sojourn.agents.racing.statistics import gap_at_most, shortfall

__all__ = ["gap_at_most", "shortfall"]
