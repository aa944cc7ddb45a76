"""The exact linear programs (2.7) and (3.9)."""

from typing import Any

import numpy as np
import scipy
from scipy import sparse

from sojourn.agents.bellman.step import greedy
from sojourn.agents.chains.chain import PolicyValue
from sojourn.agents.exact.policy_iteration import Solution
from sojourn.agents.result import Result, StopReason
from sojourn.envs.support.errors import SojournError, TooLargeError
from sojourn.envs.tables.rows import Rows

MAX_PAIRS = 200_000
_UNBOUNDED = 3


def linear_program(rows: Rows) -> Solution:
    """The optimal V, with the duals as frequencies of pairs, scaled to sum to 1."""
    if len(rows.actions) > MAX_PAIRS:
        raise TooLargeError(
            f"The exact LP takes at most {MAX_PAIRS:,} pairs, and this table has "
            f"{len(rows.actions):,}. Use method='policy_iteration'."
        )
    # HiGHS has absolute tolerances, so it gets rewards and times of about 1.
    reward_unit, time_unit = rows.reward_scale, float(np.median(rows.times))
    own = sparse.eye_array(rows.count, format="csr")[rows.pair_states]
    matrix = sparse.diags_array(time_unit / rows.times) @ (own - rows.transitions)
    floor = rows.rewards / rows.times / reward_unit

    def minimize(costs: Any, matrix: Any, floor: Any, bounds: Any = (None, None)) -> Any:
        options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        return scipy.optimize.linprog(costs, -matrix, -floor, bounds=bounds, options=options)

    if rows.discount is not None:
        first = last = minimize(np.ones(rows.count), matrix, floor)  # (2.7), with c = 1
        gain = 0.0
    else:
        with_gain = sparse.hstack([np.ones((len(floor), 1)), matrix])
        first = last = minimize(np.eye(1, rows.count + 1)[0], with_gain, floor)  # (3.9)
        if first.success:
            # (3.9) fixes V on recurrent states alone. The least V that fits completes it.
            gain = float(first.x[0])
            bounds = np.tile([-np.inf, np.inf], (rows.count, 1))
            busiest = rows.pair_states[first.ineqlin.marginals.argmin()]
            bounds[busiest] = 0
            last = minimize(np.ones(rows.count), matrix, floor - gain - 1e-13, bounds)
    if not last.success:
        if first.success and last.status == _UNBOUNDED:
            backward = (own.T @ rows.transitions).T
            reaching = scipy.sparse.csgraph.breadth_first_order(backward, busiest)[0]
            raise NotUnichainError(busiest, np.setdiff1d(np.arange(rows.count), reaching)[0])
        raise SojournError(f"The exact LP failed: {last.message} Use method='policy_iteration'.")
    values = last.x * reward_unit * time_unit
    frequencies = np.maximum(-first.ineqlin.marginals, 0) / rows.times
    value = PolicyValue(np.full(rows.count, gain * reward_unit), values, True)
    result = Result(StopReason.LP_OPTIMAL, [{"simplex_iterations": int(first.nit)}])
    return Solution(greedy(rows, values).pairs, value, result, frequencies / frequencies.sum())


class NotUnichainError(Exception):
    """Holds a state that the best policy keeps visiting, and one that cannot reach it."""
