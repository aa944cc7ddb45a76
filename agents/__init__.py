"""What should be done? Planners, the exact solver, their bases and bounds, and RL baselines."""

from typing import TYPE_CHECKING

from sojourn.envs.support.lazy import lazy_exports

if TYPE_CHECKING:
    from sojourn.agents.exact.agent import ExactAgent

__all__ = ["ExactAgent"]

__getattr__ = lazy_exports(__name__, {"ExactAgent": "exact.agent"})
