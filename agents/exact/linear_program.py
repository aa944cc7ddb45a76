"""The exact linear programs (2.7) and (3.9)."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sojourn.agents import highs
from sojourn.agents.bellman.step import greedy
from sojourn.agents.chains.chain import PolicyValue
from sojourn.agents.exact.policy_iteration import Solution
from sojourn.agents.result import Result, StopReason
from sojourn.envs.support.errors import SojournError, TooLargeError
from sojourn.envs.tables.rows import Rows

MAX_PAIRS = 200_000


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
    minimize = partial(highs.minimize, tolerance=1e-10)
    ones = np.ones(rows.count)
    if rows.discount is not None:
        first = last = minimize(ones, matrix, (floor, np.inf))  # (2.7), with c = 1
        gain = 0.0
    else:
        with_gain = sparse.hstack([np.ones((len(floor), 1)), matrix])
        first = last = minimize(np.eye(1, rows.count + 1)[0], with_gain, (floor, np.inf))  # (3.9)
        if first.is_optimal:
            # (3.9) fixes V on recurrent states alone. The least V that fits completes it.
            gain, busiest = float(first.x[0]), rows.pair_states[first.duals.argmax()]
            reaching = csgraph.breadth_first_order((own.T @ rows.transitions).T, busiest)[0]
            if len(reaching) < rows.count:
                raise NotUnichainError(busiest, np.setdiff1d(np.arange(rows.count), reaching)[0])
            free = np.where(np.arange(rows.count) == busiest, 0.0, np.inf)
            last = minimize(ones, matrix, (floor - gain - 1e-13, np.inf), (-free, free))
    if not last.is_optimal:
        raise SojournError(f"The exact LP failed ({last.message}). Use method='policy_iteration'.")
    values = last.x * reward_unit * time_unit
    frequencies = np.maximum(first.duals, 0) / rows.times
    value = PolicyValue(np.full(rows.count, gain * reward_unit), values, True)
    result = Result(StopReason.LP_OPTIMAL, [{"simplex_iterations": first.iterations}])
    return Solution(greedy(rows, values).pairs, value, result, frequencies / frequencies.sum())


class NotUnichainError(Exception):
    """Holds a state that the best policy keeps visiting, and one that cannot reach it."""
