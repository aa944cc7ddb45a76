"""The exact linear programs (2.7) and (3.9)."""

from functools import partial

import numpy as np
from scipy import sparse

from sojourn.agents import highs
from sojourn.agents.bellman.step import greedy
from sojourn.agents.chains.residuals import PolicyValue
from sojourn.agents.exact.policy_iteration import Solution
from sojourn.agents.result import Result, StopReason
from sojourn.envs.support.errors import TooLargeError
from sojourn.envs.tables.rows import Rows

MAX_PAIRS = 200_000
_WIDEST = 1e9  # typical rewards. HiGHS cannot hold a wider range, so the rest is cut off.


def linear_program(rows: Rows) -> Solution:
    """HiGHS drops small entries and has its own tolerances, so the answer is to be checked."""
    if len(rows.actions) > MAX_PAIRS:
        raise TooLargeError(
            f"The exact LP takes at most {MAX_PAIRS:,} pairs, and this table has "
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
