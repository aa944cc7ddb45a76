"""How far from optimal a policy is, without a table."""

from sojourn.agents.gap_estimate.estimate import arena_for_gaps, check_gap, find_gap
from sojourn.agents.gap_estimate.gap import Change, Gap
from sojourn.agents.gap_estimate.single_changes import single_changes
from sojourn.agents.racing.budget import Budget

__all__ = ["Budget", "Change", "Gap", "arena_for_gaps", "check_gap", "find_gap", "single_changes"]
