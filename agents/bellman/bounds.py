"""The bounds (2.4), (2.6), (3.4) and (3.7), and their tightening.

They hold for any V, so a better V gives tighter ones. Solvers supply that V, but nothing rests on
their accuracy: each end is proved by one more Bellman step over every state.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from sojourn.agents.bellman.step import greedy, rounding_error
from sojourn.agents.chains.chain import Chain, PolicyValue
from sojourn.agents.exact.policy_iteration import policy_iteration, value_scale
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournWarning
from sojourn.envs.tables.rows import Rows

_MAX_ITERATIONS = 200


@dataclass(frozen=True)
class Bounds:
    """lower <= the policy's gain or value <= the optimum <= upper.

    Each end is a number in the long run, and under discounting an array over the table's states.
    If the policy has several closed classes, `lower` is for the worst of them.
    """

    lower: Any
    upper: Any
    #: False if only sampled states were looked at. The ends are then estimates, not bounds.
    proved: bool = True
    #: Whether each end is within the tolerance that was asked for. None if none was.
    tolerance_met: bool | None = None


def bound_policy(
    rows: Rows, pairs: Ints, values: Floats | None, tolerance: float | None = None
) -> Bounds:
    """Bounds for the policy that uses `pairs`, starting from V = `values`, or from 0."""
    values = np.zeros(rows.count) if values is None else values
    own = rows.take_pairs(pairs)
    lower, upper = _lower(own, values), _upper(rows, values)
    if tolerance is None:
        return Bounds(lower, upper)
    value = accurate_value(own, tolerance / 4, PolicyValue(np.zeros(rows.count), values, False))
    _, optimum, result, _ = policy_iteration(rows, tolerance / 4, _MAX_ITERATIONS, (pairs, value))
    lower = np.maximum(lower, _lower(own, value.relative))
    upper = np.minimum(upper, _tight_upper(rows, optimum, tolerance))
    met = value.accurate and result.converged
    if rows.discount is None:
        lower, upper = float(lower), float(upper)
        allowed = tolerance * value_scale(rows, optimum) + 2 * rounding_error(
            rows, optimum.relative
        )
        met = met and upper - optimum.a0.max() <= allowed
    if not met:
        warnings.warn(
            f"The bounds are true, but not within {tolerance:g} of their limits: the solver "
            "stopped short. Ask for a larger tolerance.",
            SojournWarning,
            stacklevel=3,
        )
    return Bounds(lower, upper, tolerance_met=bool(met))


def proved_lower(rows: Rows, pairs: Ints, tolerance: float) -> Any:
    """Just the tightened lower end, which needs no optimization."""
    own = rows.take_pairs(pairs)
    return _lower(own, accurate_value(own, tolerance / 4).relative)


def accurate_value(own: Rows, tolerance: float, guess: PolicyValue | None = None) -> PolicyValue:
    """The value of the rows of one policy, to a relative tolerance."""
    chain, accuracy = Chain(own), tolerance * own.reward_scale / 100
    while True:
        guess = chain.value(accuracy, guess)
        needed = tolerance * value_scale(own, guess) / 2
        if accuracy <= needed or not guess.accurate:
            return guess
        accuracy = needed / 2


def _lower(rows: Rows, values: Floats) -> Any:
    least = float(greedy(rows, values).delta.min()) - rounding_error(rows, values)
    return least if rows.discount is None else values + least  # (3.7), (2.6)


def _upper(rows: Rows, values: Floats) -> Any:
    most = float(greedy(rows, values).delta.max()) + rounding_error(rows, values)
    return most if rows.discount is None else values + most  # (3.4), (2.4)


def _tight_upper(rows: Rows, optimum: PolicyValue, tolerance: float) -> Any:
    upper = _upper(rows, optimum.relative)
    if rows.discount is None and np.ptp(optimum.a0) > 0:
        # With several gains, V must also price the loss of gain from moving between classes.
        limit = optimum.a0.max() + tolerance * value_scale(rows, optimum)
        for horizon in rows.times.mean() * 4.0 ** np.arange(20):
            if upper <= limit:
                break
            upper = min(upper, _upper(rows, optimum.relative + horizon * optimum.a0))
    return upper
