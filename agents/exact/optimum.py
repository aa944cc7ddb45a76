"""The optimum of any rows, and the value of one policy, each checked before it is handed over."""

from dataclasses import replace

import numpy as np

from sojourn.agents.chains.residuals import PolicyValue
from sojourn.agents.exact.backward import backward_iteration, is_acyclic
from sojourn.agents.exact.linear_program import linear_program
from sojourn.agents.exact.policy_iteration import Solution, policy_iteration
from sojourn.agents.exact.proof import LEAST_DOUBTED, is_plainly_solved, is_proved
from sojourn.agents.exact.total_reward import Reduction, policy_if_reduced
from sojourn.agents.exact.value_iteration import value_iteration
from sojourn.agents.result import Result, StopReason
from sojourn.envs.support.arrays import Ints
from sojourn.envs.tables.rows import Rows

METHODS = ("policy_iteration", "value_iteration", "lp")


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
