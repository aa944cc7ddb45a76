"""Policy iteration for a stochastic shortest path: every improper policy loses without bound.

Each improvement goes backward through the strongly connected components, using new values at once.
So a table with no cycle, such as that of a finite horizon, takes one pass and no equations.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from sojourn.agents.bellman.step import sweep
from sojourn.agents.chains.components import TRANSIENT, Components, closed_classes, components
from sojourn.agents.chains.kernels import arrays_of
from sojourn.agents.chains.residuals import PolicyValue
from sojourn.agents.chains.transient import total_until_leaving
from sojourn.agents.exact.graph import NO_PAIR, toward_the_end
from sojourn.agents.exact.policy_iteration import Solution, iteration_limit
from sojourn.agents.result import Record, Result, StopReason
from sojourn.envs.support.arrays import Ints
from sojourn.envs.tables.rows import Rows

_SWEEPS = 10  # between two evaluations, each of which costs far more
# Ties can change places for ever. It ends after this many policies in a row that gain this little.
_IDLE_ITERATIONS, _IDLE_GAIN = 3, 1e-12


def is_acyclic(rows: Rows) -> bool:
    """Whether no state can be come back to, once it is left."""
    entries = np.diff(rows.transitions.indptr[rows.pair_starts])
    has_last_state = (entries <= np.diff(rows.pair_starts)).any()  # a quick no, for most tables
    return bool(has_last_state) and components(rows).size == rows.count


def backward_iteration(
    rows: Rows, first: Ints | None = None, max_iterations: int | None = None
) -> Solution:
    """The best proper policy. Discounting counts as ending."""
    parts, arrays, values = components(rows), arrays_of(rows), np.zeros(rows.count)
    if parts.size == rows.count:
        pairs = np.full(rows.count, NO_PAIR)
        sweep(arrays, parts.order, parts.edges, _SWEEPS, pairs, values)
        result = Result(StopReason.POLICY_STABLE, [{"backward_passes": 1}])
        return Solution(pairs, PolicyValue.plain(values), result)
    direct = cache(partial(toward_the_end, rows))
    improved = direct() if first is None else first.copy()
    own, own_parts = _made_proper(rows, improved, direct)
    history: list[Record] = []
    ahead, idle, reason = values, 0, StopReason.POLICY_STABLE
    while True:
        pairs, before, values = improved, values, total_until_leaving(own, ahead, own_parts)
        idle = 0 if (values - before > _IDLE_GAIN * np.abs(values)).any() else idle + 1
        improved, ahead = pairs.copy(), values.copy()
        sweep(arrays, parts.order, parts.edges, _SWEEPS, improved, ahead)
        if (improved != pairs).any():
            own, own_parts = _made_proper(rows, improved, pairs.copy)
        history.append({"changes": (changes := int((improved != pairs).sum()))})
        if not changes or idle > _IDLE_ITERATIONS:
            break
        if len(history) >= iteration_limit(rows, max_iterations):
            reason = StopReason.ITERATION_LIMIT
            break
    return Solution(pairs, PolicyValue.plain(values), Result(reason, history))


def _made_proper(rows: Rows, pairs: Ints, safe: Callable[[], Ints]) -> tuple[Rows, Components]:
    """Put the `safe` pairs back wherever rounding has made a cycle look worth keeping to."""
    while True:
        own = rows.take_pairs(pairs)
        parts = components(own)
        trapped = closed_classes(own, parts) != TRANSIENT
        if not trapped.any() or (pairs[trapped] == safe()[trapped]).all():
            return own, parts
        pairs[trapped] = safe()[trapped]
