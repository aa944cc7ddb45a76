"""Warning of a policy that is poor, or may be."""

from sojourn.agents.gap_estimate import Gap, check_gap
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.errors import warn

POOR = 0.05
_SUSPECT = 0.02  # a rough estimate above this is cause for doubt


def warn_if_poor(agent: object, gap: float) -> None:
    if gap > POOR:
        warn(
            f"The tightened bounds put this {type(agent).__name__}'s policy about {gap:.0%} from "
            "the optimum. Pass a basis that suits the problem, try another seed or planner, or "
            "use ExactAgent, since the table fits."
        )


def warn_if_estimated_poor(
    agent: StatePolicy, discount: float | None, seed: int, seconds: float | None
) -> Gap:
    found = check_gap(agent.model, agent, discount, seed, seconds)
    name = type(agent).__name__
    is_suspect = found.mean > _SUSPECT and (found.doubt or found.mean + found.half_width > POOR)
    if found.is_unstable:
        warn(
            f"A quick check could not rule out that this {name} is far from optimal: "
            f"{found.summary}. A large system that is slow to settle looks the same in a short "
            "run, so simulate() it for longer."
        )
    elif found.is_poor:
        warn(
            f"This {name} is far from optimal: {found.summary}. Try AutoAgent with more seconds, "
            "or a basis that suits the problem. estimate_gap() shows where the policy loses."
        )
    elif is_suspect:
        warn(
            f"A quick check could not rule out that this {name} is far from optimal: "
            f"{found.summary}. estimate_gap() looks closer."
        )
    return found
