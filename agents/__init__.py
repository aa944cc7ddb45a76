"""What should be done? Planners, the exact solver, their bases and bounds, and RL baselines."""

from typing import TYPE_CHECKING

from sojourn.envs.support.lazy import lazy_exports

if TYPE_CHECKING:
    from sojourn.agents.bases.basis import (
        Aggregation,
        Bends,
        FunctionBasis,
        Indicators,
        Polynomial,
        Splines,
    )
    from sojourn.agents.exact.agent import ExactAgent
    from sojourn.agents.planners.agents import LPAgent, LSAgent, PIAAgent
    from sojourn.agents.planners.network_bound import network_bound
    from sojourn.agents.planners.posterior import PosteriorFitAgent
    from sojourn.agents.result import StopReason
    from sojourn.agents.search.agent import PolicySearchAgent
    from sojourn.agents.storage import load_agent

__all__ = [
    "Aggregation",
    "Bends",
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
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "Aggregation": "bases.basis",
        "Bends": "bases.basis",
        "ExactAgent": "exact.agent",
        "FunctionBasis": "bases.basis",
        "Indicators": "bases.basis",
        "LPAgent": "planners.agents",
        "LSAgent": "planners.agents",
        "PIAAgent": "planners.agents",
        "PolicySearchAgent": "search.agent",
        "Polynomial": "bases.basis",
        "PosteriorFitAgent": "planners.posterior",
        "Splines": "bases.basis",
        "StopReason": "result",
        "load_agent": "storage",
        "network_bound": "planners.network_bound",
    },
)
