"""What should be done? Planners, the exact solver, their bases and bounds, and RL baselines."""

from typing import TYPE_CHECKING

from sojourn.envs.support.lazy import lazy_exports

if TYPE_CHECKING:
    from sojourn.agents.agent_file import load_agent
    from sojourn.agents.bases.basis import (
        Aggregation,
        Bends,
        FunctionBasis,
        Indicators,
        Polynomial,
        Splines,
    )
    from sojourn.agents.exact.network_bound import network_bound
    from sojourn.agents.exact.upper_bound import upper_bound
    from sojourn.agents.result import StopReason
    from sojourn.agents.solvers.auto_agent import AutoAgent
    from sojourn.agents.solvers.direct_agent import DirectSearchAgent
    from sojourn.agents.solvers.exact_agent import ExactAgent
    from sojourn.agents.solvers.planner_agents import LPAgent, LSAgent, PIAAgent
    from sojourn.agents.solvers.posterior_agent import PosteriorFitAgent
    from sojourn.agents.solvers.search_agent import PolicySearchAgent

__all__ = [
    "Aggregation",
    "AutoAgent",
    "Bends",
    "DirectSearchAgent",
    "ExactAgent",
    "FunctionBasis",
    "Indicators",
    "LPAgent",
    "LSAgent",
    "PIAAgent",
    "PolicySearchAgent",
    "Polynomial",
    "PosteriorFitAgent",
    "Splines",
    "StopReason",
    "load_agent",
    "network_bound",
    "upper_bound",
]

__getattr__, __dir__ = lazy_exports(__name__)
