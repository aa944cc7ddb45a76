"""The global least squares fit, and the nonlinear Galerkin equations: sections 2.5 and 3.5."""

import numpy as np

from sojourn.agents.planners.fitting import Fit, Fitting
from sojourn.agents.planners.pia import bound_width, bounds_are_close
from sojourn.agents.planners.projections import Projection, galerkin
from sojourn.agents.result import Record, Result, StopReason
from sojourn.envs.support.arrays import Floats

_STEPS = [0.5**halvings for halvings in range(30)]


def global_least_squares(
    fitting: Fitting,
    theta: Floats,
    *,
    project: Projection,
    exact_search: bool,
    tolerance: float,
    max_iterations: int,
) -> Fit:
    """Minimize u of (2.15).

    With the Galerkin projection, u measures only the part of the residual within the basis. It is
    0 just where the nonlinear Galerkin equations hold, and full steps are policy iteration.
    """

    def u(theta: Floats) -> float:
        residuals = fitting.improve(theta, divide=False).delta
        if project is galerkin:
            return float(np.square(fitting.project(residuals)).sum())
        return float(fitting.weights @ np.square(residuals))  # (2.15)

    height, small = u(theta), tolerance**2 * u(0 * theta)
    history: list[Record] = [{"a0": float(theta[0]), "u": height}]
    # Where the Galerkin equations do not hold, coming to rest is no success.
    at_rest = StopReason.STALLED if project is galerkin else StopReason.NO_CHANGE
    policy = None
    for _ in range(max_iterations):
        policy, _ = fitting.improve(theta, divide=False, keep=policy)
        direction = project(fitting, policy) - theta  # (2.12)
        if _is_negligible(direction, theta, 1e-10):
            return Fit(theta, Result(StopReason.LOCAL_MINIMUM, history))
        if exact_search:
            step = exact_step(fitting, theta, direction)  # (2.16)
        else:
            step = next((step for step in _STEPS if u(theta + step * direction) < height), 0.0)
        before, lower = height, u(theta + step * direction)
        if not lower < height:
            return Fit(theta, Result(at_rest, history))
        theta, height = theta + step * direction, lower
        width = bound_width(fitting, theta)
        history.append({"a0": float(theta[0]), "u": height, "step": step, "bound_width": width})
        if bounds_are_close(width, theta, tolerance):
            return Fit(theta, Result(StopReason.BOUNDS_CLOSE, history))
        if height <= small:
            return Fit(theta, Result(StopReason.SMALL_RESIDUAL, history))
        if before - height <= tolerance * height:
            return Fit(theta, Result(at_rest, history))
    return Fit(theta, Result(StopReason.ITERATION_LIMIT, history))


def exact_step(fitting: Fitting, theta: Floats, direction: Floats) -> float:
    """The global minimum of (2.16).

    Each pair's residual is a line in the step, and each state follows the upper envelope of its
    lines. Between the kinks of all the envelopes, u is one quadratic.
    """
    rows = fitting.rows
    owners, firsts = rows.pair_states, rows.pair_starts[:-1]

    def explained(theta: Floats) -> Floats:
        values = fitting.values(theta)
        faded = fitting.extra_decay * (values[owners] + theta[0] * rows.is_total)
        charged = theta[0] * rows.times + faded * rows.spans
        return np.asarray(charged + values[owners] - rows.transitions @ values)

    heights, slopes = rows.rewards - explained(theta), -explained(direction)
    squares = fitting.weights[owners, None] * np.column_stack(
        [slopes**2, 2 * slopes * heights, heights**2]
    )
    on_top = np.lexsort((-heights, owners))[firsts]
    kinks, changes = [np.zeros(1)], [squares[on_top].sum(axis=0, keepdims=True)]
    while True:
        gains = slopes - slopes[on_top][owners]
        lead = np.maximum(heights[on_top][owners] - heights, 0)
        overtakes = gains > 1e-12 * np.abs(slopes).max()
        crossings = np.divide(lead, gains, out=np.full(len(gains), np.inf), where=overtakes)
        following = np.lexsort((crossings, owners))[firsts]
        moved = np.isfinite(crossings[following])
        if not moved.any():
            break
        kinks.append(crossings[following[moved]])
        changes.append(squares[following[moved]] - squares[on_top[moved]])
        on_top = np.where(moved, following, on_top)

    order = np.argsort(np.concatenate(kinks), kind="stable")
    starts = np.concatenate(kinks)[order]
    a, b, c = np.cumsum(np.concatenate(changes)[order], axis=0).T
    vertices = np.divide(-b, 2 * a, out=starts.copy(), where=a > 0)
    steps = np.clip(vertices, starts, np.r_[starts[1:], np.inf])
    # Far along the ray the running sums have lost their digits; do not let that look like a dip.
    rounding = 1e-13 * a.max() * steps**2
    return float(steps[np.argmin((a * steps + b) * steps + c + rounding)])


def successive_substitution(
    fitting: Fitting, theta: Floats, *, tolerance: float, max_iterations: int
) -> Fit:
    """Iterate the fixed-point form of the nonlinear Galerkin equations. Discounted only."""
    history: list[Record] = []
    # A change this small leaves at most `tolerance` to go, if the map contracts as (2.1) does.
    negligible = tolerance * float(fitting.rows.times.min() or fitting.rows.times.mean())
    for iteration in range(1, max_iterations + 1):
        change = fitting.project(fitting.improve(theta, divide=False).delta)
        theta = theta + change
        size = float(np.linalg.norm(change))
        if iteration & (iteration - 1) == 0:
            history.append({"iteration": iteration, "a0": float(theta[0]), "change": size})
        if _is_negligible(change, theta, negligible):
            return Fit(theta, Result(StopReason.NO_CHANGE, history))
        if size > 1e8 * history[0]["change"]:
            return Fit(theta, Result(StopReason.DIVERGED, history))
    return Fit(theta, Result(StopReason.ITERATION_LIMIT, history))


def _is_negligible(change: Floats, theta: Floats, tolerance: float) -> bool:
    # a0 and the rest have different units in the long run, so each is judged on its own too.
    allowed = tolerance * np.linalg.norm(theta[1:]) + 1e-14 * abs(theta[0])
    is_small = np.linalg.norm(change[1:]) <= allowed
    return bool(is_small and abs(change[0]) <= tolerance * np.linalg.norm(theta))
