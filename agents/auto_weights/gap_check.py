"""How poor a tuned policy is. It decides whether to go on and whether to warn, and feeds no fit."""

import math
from collections.abc import Sequence

from sojourn.agents.auto_weights.table_scorer import greedy_on
from sojourn.agents.chains.chain import from_start
from sojourn.agents.exact.optimum import solve
from sojourn.agents.exact.proof import gross
from sojourn.agents.gap_estimate import Gap, check_gap
from sojourn.agents.greedy.policy import FittedValue
from sojourn.agents.result import Record
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.errors import warn
from sojourn.envs.tables.rows import Rows

CLOSE, POOR = 0.005, 0.05
_AGREEING_FITS = 3
_SUSPECT = 0.02  # a rough estimate above this is cause for doubt
_TOLERANCE, _ITERATIONS = 2e-3, 30
_NOISE = 1e-5  # of the rewards' size: what that tolerance leaves of a figure that cancels to 0


def checks_cheaply(rows: Rows) -> bool:
    """Whether tightening the bounds costs little beside the fit. Otherwise it waits to be asked."""
    return rows.count <= 50_000 and rows.transitions.nnz <= 10_000_000


def shortfall(model: Model, rows: Rows, fitted: FittedValue) -> float:
    """The relative distance, from the start, between the limits of the tightened bounds."""
    pairs = greedy_on(rows, fitted).pairs
    own, start = rows.take_pairs(pairs), model.table.start_distribution
    mine = solve(own, _TOLERANCE).value
    best = solve(rows, _TOLERANCE, max_iterations=_ITERATIONS, first=(pairs, mine)).value
    lower, upper = (from_start(start, value.figures(rows)) for value in (mine, best))
    gap = relative_gap(lower, upper)
    is_noise = gap > CLOSE and upper - lower <= _NOISE * from_start(start, gross(own))
    return 0.0 if is_noise else gap


def relative_gap(lower: float, upper: float) -> float:
    if lower >= upper:
        return 0.0
    return 1.0 if math.isinf(upper - lower) else (upper - lower) / max(abs(lower), abs(upper))


def warn_if_poor(agent: object, gap: float) -> None:
    if gap > POOR:
        warn(
            f"The tightened bounds put this {type(agent).__name__}'s policy about {gap:.0%} from "
            "the optimum. Pass a basis that suits the problem, try another seed or planner, or "
            "use ExactAgent, since the table fits."
        )


def warn_if_estimated_poor(
    agent: StatePolicy,
    discount: float | None,
    seed: int,
    seconds: float | None,
    fits: Sequence[Record],
) -> Gap:
    """Also if the estimate is too rough to rule that out, and there is other cause for doubt."""
    counts = [fit["agreeing_fits"] for fit in fits if "agreeing_fits" in fit]
    is_settled = bool(counts) and counts[-1] >= _AGREEING_FITS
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
    elif is_suspect or (found.is_undecided and not is_settled):
        warn(
            f"A quick check could not rule out that this {name} is far from optimal: "
            f"{found.summary}. estimate_gap() looks closer."
        )
    return found
