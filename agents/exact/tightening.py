"""Tightening the bounds.

They hold for any V, so a better V gives tighter ones. Solvers supply that V, but nothing rests on
their accuracy: each end is proved by one more Bellman step over every state.
"""

import numpy as np

from sojourn.agents.bellman.bounds import Bounds, lower_bound, upper_bound
from sojourn.agents.chains.chain import from_start
from sojourn.agents.chains.residuals import PolicyValue
from sojourn.agents.exact import proof
from sojourn.agents.exact.optimum import optimum, solve
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import warn
from sojourn.envs.tables.rows import Rows

_MAX_ITERATIONS = 200
# Under discounting (2.4) adds one number to every state, so the solver aims at the least value.
_SOLVER_SHARE, _DISCOUNTED_SHARE = 0.2, 1e-3


def bound_policy(
    rows: Rows, pairs: Ints, values: Floats, start: Floats, tolerance: float | None = None
) -> Bounds:
    """Bounds for the policy that uses `pairs`, starting from V = `values`."""
    own, met = rows.take_pairs(pairs), None
    lower, upper = lower_bound(own, values), upper_bound(rows, values)
    if tolerance is not None or rows.is_total:
        near = tolerance or proof.LEAST_DOUBTED
        aim = _aim(rows, near)
        mine = optimum(own, aim, first=(np.arange(own.count), PolicyValue.plain(values)))
        best = optimum(rows, aim, max_iterations=_MAX_ITERATIONS, first=(pairs, mine.value))
        lower = np.maximum(lower, proof.floor(own, mine.value, near))
        upper = np.minimum(upper, proof.ceiling(rows, best.value, near))
        if tolerance is not None:
            met = bool(
                mine.result.converged
                and best.result.converged
                and proof.is_near(own, mine.value, lower, near).all()
                and proof.is_near(rows.take_pairs(best.pairs), best.value, upper, near).all()
            )
    if met is False:
        warn(
            f"The bounds are true, but not within {tolerance:g} of their limits: the solver "
            "stopped short. Ask for a larger tolerance."
        )
    if rows.discount is None:
        return Bounds(from_start(start, lower), from_start(start, upper), True, met)
    return Bounds(lower, upper, True, met)


def proved_lower(rows: Rows, pairs: Ints, tolerance: float) -> Floats:
    """Just the tightened lower end, for each state."""
    own = rows.take_pairs(pairs)
    return proof.floor(own, solve(own, _aim(rows, tolerance)).value, tolerance)


def _aim(rows: Rows, tolerance: float) -> float:
    return tolerance * (_SOLVER_SHARE if rows.discount is None else _DISCOUNTED_SHARE)
