"""One function per state, with which every planner is an exact method.

The paper's equations have one gain, and an episode that always ends. Where that fails, or rounding
has spoilt the fit, policy iteration for the general case goes on from the planner's own policy.
"""

from collections.abc import Iterator

import numpy as np

from sojourn.agents.auto_weights.tuner import Kept
from sojourn.agents.bases.features import Features, GroupColumns
from sojourn.agents.chains.chain import from_start
from sojourn.agents.chains.residuals import PolicyValue, residuals
from sojourn.agents.exact.optimum import optimum, solve
from sojourn.agents.exact.policy_iteration import Solution, rise_in_gain
from sojourn.agents.exact.proof import LEAST_DOUBTED, gross, is_near, is_plainly_solved
from sojourn.agents.greedy.policy import FittedValue
from sojourn.agents.planners.fitting import Fitting
from sojourn.agents.result import Result, StopReason
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.tables.rows import Rows

_LEAST_TOLERANCE = 1e-10
_HURRIES = (1e-11, 1e-9)  # costs per step, as shares of a value: just enough to break a tie


def is_complete(features: Features, rows: Rows) -> bool:
    """Whether the basis spans every function of the table's states."""
    if features.size < rows.count:
        return False
    has_indicators = _indicators(features, rows) is not None
    return has_indicators or Fitting(rows, features, np.ones(rows.count)).size == rows.count


def completed(kept: Kept, rows: Rows, reference: Ints, tolerance: float) -> Kept:
    """`kept` if it solves the optimality equations, or else a w whose greedy policy is optimal."""
    fitted, a0, result = kept
    features, tolerance = fitted.features, max(tolerance, _LEAST_TOLERANCE)
    # A fit that failed has no gain, and NaN would spoil every evaluation that starts from it.
    gains = np.full(rows.count, a0 if rows.discount is None and np.isfinite(a0) else 0.0)
    first = _pairs_of(rows, fitted), PolicyValue(gains, fitted.at(rows.states))
    if result.converged and is_plainly_solved(rows, *first, tolerance):
        return kept
    best, table = optimum(rows, tolerance, first=first), features.model.table
    reason, own = StopReason.INACCURATE, rows.take_pairs(best.pairs)
    for values in _acting_values(rows, best):
        if rows.discount is None:
            values = values - values[table.index_of(reference)]
        fitted = FittedValue(features, _coefficients(features, rows, values), rows.discount)
        pairs = _pairs_of(rows, fitted)
        same = (pairs == best.pairs).all()
        earned = (best if same else solve(rows.take_pairs(pairs), tolerance)).value.figures(rows)
        if is_near(own, best.value, earned, max(tolerance, LEAST_DOUBTED)).all():
            reason = best.result.stop_reason
            break
    score = from_start(table.start_distribution, earned)
    record = {
        "round": len(result.history),
        "basis": (result.kept or {}).get("basis"),
        "functions": features.size,
        "method": "general policy iteration",
        "score": score if np.isfinite(score) else None,
    }
    return Kept(fitted, score, Result(reason, [*result.history, record], result.kept and record))


def _pairs_of(rows: Rows, fitted: FittedValue) -> Ints:
    return rows.pairs_of(fitted.maximize(rows.states)[0])


def _acting_values(rows: Rows, best: Solution) -> Iterator[Floats]:
    """Values to be greedy on, from the plainest. Being greedy on V* is not always optimal."""
    if rows.is_total:
        yield from _hurried(rows, best)
        return
    if rows.discount is not None:
        yield best.value.figures(rows)
        return
    gains, relative = best.value
    yield relative
    # w must also put a price on every loss of gain, above any reward on the way to it.
    rise, slack = rise_in_gain(rows, gains)
    losing, advantages = rise < -slack, residuals(rows, best.value).values
    worth = advantages + np.abs(advantages) * (advantages > 0) - rise * rows.times
    yield relative + (worth[losing] / -rise[losing]).max(initial=0) * gains


def _hurried(rows: Rows, best: Solution) -> Iterator[Floats]:
    """A zero-reward cycle ties with a proper policy, unless each step costs a little."""
    values, weights = best.value.relative, rows.transitions.data
    sizes = np.abs(values[np.isfinite(values)])
    sizes = np.r_[sizes[sizes > 0], rows.least_reward]
    vast = 4 * (sizes.max() + np.abs(rows.rewards).max()) / weights[weights > 1e-100].min(initial=1)
    values = np.clip(values, -vast, vast)
    yield values
    steps = gross(rows.take_pairs(best.pairs).paying(np.ones(rows.count)))
    for size in (float(np.median(sizes)), sizes.max()):
        for hurry in _HURRIES:
            yield values - hurry * size * steps


def _indicators(features: Features, rows: Rows) -> GroupColumns | None:
    last = features.others[-1] if features.others else None
    return last if isinstance(last, GroupColumns) and last.size == rows.count else None


def _coefficients(features: Features, rows: Rows, values: Floats) -> Floats:
    """Indicators take the values as they are, which keeps the digits of the small ones."""
    if (indicators := _indicators(features, rows)) is not None:
        coefficients = np.zeros(features.size)
        coefficients[features.size - rows.count + indicators.groups] = values
        return coefficients
    fitting = Fitting(rows, features, np.ones(rows.count))
    theta = fitting.project(values)
    coefficients = fitting.fitted(theta).coefficients
    coefficients[0] += theta[0] * (rows.discount is None)
    return coefficients
