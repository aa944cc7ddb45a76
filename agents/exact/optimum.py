"""The optimum of any rows, and the value of one policy, each checked before it is handed over."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from sojourn.agents import highs
from sojourn.agents.bellman.step import greedy
from sojourn.agents.chains.chain import from_start
from sojourn.agents.chains.residuals import EPSILON, PolicyValue
from sojourn.agents.exact.policy_iteration import (
    Solution,
    backward_iteration,
    is_acyclic,
    policy_iteration,
    step_size,
)
from sojourn.agents.exact.proof import LEAST_DOUBTED, is_plainly_solved, is_proved
from sojourn.agents.exact.total_reward import Reduction, policy_if_reduced
from sojourn.agents.result import Record, Result, StopReason
from sojourn.envs.engine.process import limits_of
from sojourn.envs.models.table import TransitionTable
from sojourn.envs.support.arrays import Ints
from sojourn.envs.support.errors import TooLargeError, warn
from sojourn.envs.support.progress import track
from sojourn.envs.tables.rows import Rows

METHODS = ("policy_iteration", "value_iteration", "lp")
_DEFAULT_SWEEPS, _SWEEPS_PER_CHECK = 200_000, 10
_PATIENCE = 1024  # sweeps, after which value iteration gives up if at its rate it would run out
_NEGLIGIBLE = 1e-4  # of the time, or of a decision in each episode
_MOST_LP_PAIRS = 200_000
_WIDEST = 1e9  # typical rewards. HiGHS cannot hold a wider range, so the rest is cut off.


def optimum(
    rows: Rows,
    tolerance: float,
    method: str = "policy_iteration",
    max_iterations: int | None = None,
    first: tuple[Ints, PolicyValue] | None = None,
) -> Solution:
    """Its result says that it converged only if that has been proved."""
    found = solve(rows, tolerance, method, max_iterations, first)
    doubted = max(2 * tolerance, LEAST_DOUBTED)
    if found.result.converged and not is_proved(rows, found.pairs, found.value, doubted):
        return found._replace(result=replace(found.result, stop_reason=StopReason.INACCURATE))
    return found


def solve(
    rows: Rows,
    tolerance: float,
    method: str = "policy_iteration",
    max_iterations: int | None = None,
    first: tuple[Ints, PolicyValue] | None = None,
) -> Solution:
    """The same without the proof. With one pair per state, this evaluates a policy."""
    if not rows.is_total:
        return _by_method(rows, tolerance, method, max_iterations, first)
    if method == "policy_iteration" and (ending := policy_if_reduced(rows)) is not None:
        return backward_iteration(rows, ending, max_iterations)
    reduction = Reduction(rows)
    pairs, values, result = np.zeros(0, int), np.zeros(0), Result(StopReason.POLICY_STABLE)
    if reduction.rows is not None:
        pairs, (_, values), result = _by_method(reduction.rows, tolerance, method, max_iterations)
    return Solution(reduction.pairs(pairs), PolicyValue.plain(reduction.values(values)), result)


def warn_if_held_back(table: TransitionTable, rows: Rows, pairs: Ints, policy: str) -> None:
    """If the `policy` so named, which takes these pairs, meets a limit that stands in for none."""
    if not table.unlimited:
        return
    own = rows.take_pairs(pairs)
    at_limit = (own.states == limits_of(table)).any(axis=1)
    counting = own.paying(at_limit * own.spans)
    share = from_start(table.start_distribution, optimum(counting, 0.01).value.figures(counting))
    if share > _NEGLIGIBLE:
        how_long = f"{share:.2g} steps an episode" if own.is_total else f"{share:.2%} of its time"
        warn(
            f"{policy} spends {how_long} at a limit of {table.name} that stands in for none, so "
            "the figures are those with that limit. Widen the range. If that does not help, the "
            "policy is unstable."
        )


def _by_method(
    rows: Rows,
    tolerance: float,
    method: str,
    max_iterations: int | None,
    first: tuple[Ints, PolicyValue] | None = None,
) -> Solution:
    if method == "policy_iteration":
        if rows.is_total or (rows.discount is not None and is_acyclic(rows)):
            return backward_iteration(rows, first and first[0], max_iterations)
        if first is None and len(rows.rewards) == rows.count:
            first = np.arange(rows.count), PolicyValue.plain(np.zeros(rows.count))
        return policy_iteration(rows, tolerance, max_iterations, first)
    is_lp = method == "lp"
    found = linear_program(rows) if is_lp else value_iteration(rows, tolerance, max_iterations)
    if found.result.stop_reason == StopReason.ITERATION_LIMIT or is_plainly_solved(
        rows, found.pairs, found.value, tolerance
    ):
        return found
    # Both lose small chances and small rewards beside large ones. Policy iteration does not.
    last = _by_method(rows, tolerance, "policy_iteration", None, (found.pairs, found.value))
    stands = found.result.converged and last.result.converged and (last.pairs == found.pairs).all()
    reason = found.result.stop_reason if stands else last.result.stop_reason
    return last._replace(result=Result(reason, [*found.result.history, *last.result.history]))


def value_iteration(rows: Rows, tolerance: float, max_iterations: int | None) -> Solution:
    """Successive substitution on the one-clock form of (2.1) and (3.1)."""
    values, tau = np.zeros(rows.count), step_size(rows)
    history: list[Record] = []
    reason = StopReason.ITERATION_LIMIT if max_iterations else StopReason.STALLED
    with track("Value iteration") as advance:
        for sweep in range(1, (max_iterations or _DEFAULT_SWEEPS) + 1):
            pairs, delta = greedy(rows, values)
            # (3.6), and the middle of (2.4). Total reward has no constant to take out.
            middle = 0.0 if rows.is_total else (delta.min() + delta.max()) / 2
            width = 2 * float(np.abs(delta - middle).max())
            value = PolicyValue(np.full(rows.count, middle), values)
            if sweep & (sweep - 1) == 0:
                history.append({"sweep": sweep, "bound_width": width})
                if not max_iterations and sweep > _PATIENCE:
                    rate = min(width / history[-2]["bound_width"], 1) ** (2 / sweep)
                    if rate ** (_DEFAULT_SWEEPS - sweep) > tolerance:
                        break
            if sweep % _SWEEPS_PER_CHECK == 1 or sweep == max_iterations:
                rounding = 64 * EPSILON * (np.abs(values).max() / tau + abs(middle))
                if width <= max(tolerance * np.abs(value.figures(rows)).min(), rounding):
                    reason = StopReason.BOUNDS_CLOSE
                    break
            values = values + tau * (delta - (0 if rows.is_total else delta[0]))
            advance(1)
    return Solution(pairs, value, Result(reason, history))


def linear_program(rows: Rows) -> Solution:
    """(2.7) or (3.9). HiGHS drops small entries, so its answer is to be checked."""
    if len(rows.actions) > _MOST_LP_PAIRS:
        raise TooLargeError(
            f"The exact LP takes at most {_MOST_LP_PAIRS:,} pairs, and this table has "
            f"{len(rows.actions):,}. Use method='policy_iteration'."
        )
    # HiGHS has absolute tolerances, so it gets rewards and times of about 1.
    reward_unit, time_unit = rows.reward_scale, float(np.median(rows.spans))
    own = sparse.eye_array(rows.count, format="csr")[rows.pair_states]
    matrix = sparse.diags_array(time_unit / rows.spans) @ (own - rows.transitions)
    floor = np.clip(rows.rewards / rows.spans / reward_unit, -_WIDEST, _WIDEST)
    minimize = partial(highs.minimize, tolerance=1e-10)
    ones = np.ones(rows.count)
    if rows.discount is not None:
        first = minimize(ones, matrix, (floor, np.inf))  # (2.7), with c = 1
    else:
        with_gain = sparse.hstack([np.ones((len(floor), 1)), matrix])
        first = minimize(np.eye(1, rows.count + 1)[0], with_gain, (floor, np.inf))  # (3.9)
    if not first.is_optimal:
        nothing = PolicyValue.plain(0 * ones)
        result = Result(StopReason.INACCURATE, [{"highs": first.message}])
        return Solution(greedy(rows, nothing.relative).pairs, nothing, result)
    gain, values = 0.0, first.x[-rows.count :]
    if rows.discount is None:
        # (3.9) fixes V on recurrent states alone. The least V that fits completes it.
        gain, busiest = float(first.x[0]), rows.pair_states[first.duals.argmax()]
        free = np.where(np.arange(rows.count) == busiest, 0.0, np.inf)
        last = minimize(ones, matrix, (floor - gain - 1e-13, np.inf), (-free, free))
        values = last.x if last.is_optimal else values
    values = values * reward_unit * time_unit
    value = PolicyValue(np.full(rows.count, gain * reward_unit), values)
    result = Result(StopReason.LP_OPTIMAL, [{"simplex_iterations": first.iterations}])
    return Solution(greedy(rows, values).pairs, value, result)
