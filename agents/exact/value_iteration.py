"""Successive substitution on the one-clock form of (2.1) and (3.1)."""

import numpy as np

from sojourn.agents.bellman.step import greedy, rounding_error
from sojourn.agents.chains.chain import PolicyValue
from sojourn.agents.exact.policy_iteration import Solution, step_size, value_scale
from sojourn.agents.result import Record, Result, StopReason
from sojourn.envs.support.progress import track
from sojourn.envs.tables.rows import Rows

_SWEEPS_PER_CHECK = 10


def value_iteration(rows: Rows, tolerance: float, max_iterations: int) -> Solution:
    values, tau = np.zeros(rows.count), step_size(rows)
    history: list[Record] = []
    reason, scale = StopReason.ITERATION_LIMIT, rows.reward_scale
    with track("Value iteration") as advance:
        for sweep in range(1, max_iterations + 1):
            pairs, delta = greedy(rows, values)
            width = float(np.ptp(delta))
            middle = (delta.min() + delta.max()) / 2  # (3.6), and the middle of (2.4)
            value = PolicyValue(np.full(rows.count, middle), values, True)
            if sweep & (sweep - 1) == 0:
                history.append({"sweep": sweep, "bound_width": width})
            if sweep % _SWEEPS_PER_CHECK == 1 or width <= tolerance * scale:
                scale = value_scale(rows, value)
                if width <= max(tolerance * scale, 8 * rounding_error(rows, values)):
                    reason = StopReason.BOUNDS_CLOSE
                    break
            values = values + tau * (delta - delta[0])
            advance(1)
    return Solution(pairs, value, Result(reason, history))
