"""Estimates and intervals from independent replications."""

from sojourn.agents.racing.statistics import less_control, skewed_half_width

__all__ = ["less_control", "skewed_half_width"]
