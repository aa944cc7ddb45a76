"""Howard's policy iteration, for any number of closed classes, with inexact early evaluations."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sojourn.agents.bellman.step import greedy, rounding_error
from sojourn.agents.chains.chain import Chain, PolicyValue
from sojourn.agents.result import Record, Result, StopReason
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.progress import track
from sojourn.envs.tables.rows import Rows

_OPENING_SWEEPS = 10  # they cost less than one evaluation of the myopic policy, and spare several
# An evaluation's error may be this share of the bounds' width. The share shrinks with each
# iteration, so that rough evaluations cannot go round in a circle for ever.
_FORCING, _TIGHTENING = 0.2, 0.9


class Solution(NamedTuple):
    pairs: Ints
    value: PolicyValue
    result: Result
    frequencies: Floats | None = None


def step_size(rows: Rows) -> float:
    """tau of the data transformation (Schweitzer 1971). Below the least t, it breaks periods."""
    return 0.9 * rows.least_time


def value_scale(rows: Rows, value: PolicyValue) -> float:
    """What a relative tolerance is relative to: the least |gain| or |V|, if that is not near 0."""
    sizes = np.abs(value.a0 if rows.discount is None else value.a0 + value.relative)
    return float(max(sizes.min(), 1e-3 * sizes.max(), 1e-9 * rows.reward_scale))


def policy_iteration(
    rows: Rows,
    tolerance: float,
    max_iterations: int | None,
    first: tuple[Ints, PolicyValue] | None = None,
) -> Solution:
    """Iterate until the bounds (2.4) or (3.4) are within `tolerance`, or the policy is stable."""
    pairs, value = first or _opening(rows)
    history: list[Record] = []
    accuracy, forcing = 0.5 * float(np.ptp(greedy(rows, value.relative).delta)), _FORCING
    chain = Chain(rows.take_pairs(pairs))
    with track("Policy iteration") as advance:
        # On a long chain, good news may travel just one state per iteration.
        for _ in range(max_iterations or 1000 + 2 * rows.count):
            accuracy = max(accuracy, 0.1 * tolerance * value_scale(rows, value))
            value = chain.value(accuracy, value)
            target = max(
                tolerance * value_scale(rows, value), 8 * rounding_error(rows, value.relative)
            )
            improved, excess = _improve(rows, pairs, value, margin=0.1 * target)
            changes = int((improved != pairs).sum())
            history.append({"changes": changes, "bound_width": excess})
            advance(1)
            if excess <= target:
                reason = StopReason.BOUNDS_CLOSE if changes else StopReason.POLICY_STABLE
                reason = reason if value.accurate else StopReason.INACCURATE
                return Solution(improved, value, Result(reason, history))
            if not changes and not value.accurate:
                return Solution(pairs, value, Result(StopReason.INACCURATE, history))
            if changes:
                pairs, chain = improved, Chain(rows.take_pairs(improved))
            accuracy = forcing * excess if changes else 0.0
            forcing *= _TIGHTENING
    return Solution(pairs, value, Result(StopReason.ITERATION_LIMIT, history))


def _opening(rows: Rows) -> tuple[Ints, PolicyValue]:
    values, tau = np.zeros(rows.count), step_size(rows)
    for _ in range(_OPENING_SWEEPS):
        pairs, delta = greedy(rows, values)
        values += tau * (delta - delta[0])
    return pairs, PolicyValue(np.full(rows.count, delta[0]), values, False)


def _improve(rows: Rows, pairs: Ints, value: PolicyValue, margin: float) -> tuple[Ints, float]:
    """The next policy, and how far `value` is from solving the optimality equations."""
    if np.ptp(value.a0) > margin:
        # Closed classes differ in gain. Reaching a better one comes before any reward on the way.
        slack = margin + 1e-11 * np.abs(value.a0).max()
        rise = rows.transitions @ value.a0 - value.a0[rows.pair_states]
        toward_gain = replace(rows, rewards=rise)
        improved, _ = greedy(toward_gain, 0 * value.a0, divide=False, keep=pairs, margin=slack)
        if (improved != pairs).any():
            return improved, float(np.ptp(value.a0)) + 20 * margin
        allowed = rise >= -slack
        allowed[pairs] = True
        rows = replace(rows, rewards=np.where(allowed, rows.rewards, -np.inf))
    improved, delta = greedy(rows, value.relative, keep=pairs, margin=margin)
    excess = delta - value.a0
    return improved, float(max(excess.max(), 0) - min(excess.min(), 0))
