"""The policy iteration approximation: sections 2.4 and 3.4."""

import numpy as np

from sojourn.agents.planners.fitting import Fit, Fitting
from sojourn.agents.planners.projections import Projection
from sojourn.agents.result import Record, Result, StopReason
from sojourn.envs.engine.process import actions_differ
from sojourn.envs.support.arrays import Floats, Ints


def approximate_policy_iteration(
    fitting: Fitting,
    policy: Ints,
    *,
    project: Projection,
    divide: bool,
    tolerance: float,
    max_iterations: int,
) -> Fit:
    history: list[Record] = []
    seen = set()
    for _ in range(max_iterations):
        seen.add(hash(policy.tobytes()))
        theta = project(fitting, policy)  # (2.9), (2.13), (3.13)
        improved, _ = fitting.improve(theta, divide=divide, keep=policy)
        width = bound_width(fitting, theta)
        changes = int(actions_differ(improved, policy).sum())
        history.append({"a0": float(theta[0]), "changes": changes, "bound_width": width})
        if not changes:
            return Fit(theta, Result(StopReason.POLICY_STABLE, history))
        if bounds_are_close(width, theta, tolerance):
            return Fit(theta, Result(StopReason.BOUNDS_CLOSE, history))
        if hash(improved.tobytes()) in seen:
            return Fit(theta, Result(StopReason.CYCLE, history))
        policy = improved
    return Fit(theta, Result(StopReason.ITERATION_LIMIT, history))


def bound_width(fitting: Fitting, theta: Floats) -> float:
    """The distance between the ends of (2.4) or (3.4). For total reward, Delta must be 0."""
    delta = fitting.improve(theta, divide=True).delta
    return float(np.ptp(np.r_[delta, 0] if fitting.rows.is_total else delta))


def bounds_are_close(width: float, theta: Floats, tolerance: float) -> bool:
    """Relative to a0, which is the gain or the weighted mean of w."""
    return bool(width <= tolerance * abs(theta[0]))
