"""Howard's policy iteration: for any number of closed classes, or a stochastic shortest path."""

import zlib
from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from sojourn.agents.bellman.step import greedy, sweep
from sojourn.agents.chains.chain import Chain
from sojourn.agents.chains.components import TRANSIENT, Components, closed_classes, components
from sojourn.agents.chains.kernels import arrays_of
from sojourn.agents.chains.residuals import EPSILON, PolicyValue, residuals
from sojourn.agents.chains.transient import total_until_leaving
from sojourn.agents.exact.graph import NO_PAIR, toward_the_end
from sojourn.agents.result import Record, Result, StopReason
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.progress import track
from sojourn.envs.tables.rows import Rows

_OPENING_SWEEPS = 10  # they cost less than one evaluation of the myopic policy, and spare several
# An evaluation's error may be this share of the bounds' width. The share shrinks with each
# iteration, so that rough evaluations cannot cycle for ever.
_FORCING, _TIGHTENING = 0.2, 0.9
_FIRST_SHARE = 1e-4  # the same for a policy that is given, whose value sets the tolerances
# On a large table with a discount, sweeps in place follow each of the first evaluations. They carry
# good news across the table, where an improvement takes it one move.
_STATES_TO_SWEEP, _SWEPT_ITERATIONS, _SWEPT_FORCING = 5000, 20, 0.02
_MOST_RETURNS = 3  # to one policy; by then only rounding is at work
_BACKWARD_SWEEPS = 10  # between two evaluations, each of which costs far more
# Ties can change places for ever. It ends after this many policies in a row that gain this little.
_IDLE_ITERATIONS, _IDLE_GAIN = 3, 1e-12
_TIE, _GAIN_TIE = 16 * EPSILON, 4e-15
#: A figure that cancels to nearly 0 is judged against this share of the rewards that make it up.
OWN_REWARD_SHARE = 1e-3
#: And one that no reward is near, against this share of the least reward in the table.
LEAST_REWARD_SHARE = 1e-12


class Solution(NamedTuple):
    pairs: Ints
    value: PolicyValue
    result: Result


def step_size(rows: Rows) -> float:
    """tau of the data transformation (Schweitzer 1971). Below the least t, it breaks periods."""
    return 0.9 * rows.least_time


def _iteration_limit(rows: Rows, given: int | None) -> int:
    """On a long chain, good news may travel just one state per iteration."""
    return given or 1000 + 2 * rows.count


def policy_iteration(
    rows: Rows,
    tolerance: float,
    max_iterations: int | None = None,
    first: tuple[Ints, PolicyValue] | None = None,
) -> Solution:
    """Until each Delta is within `tolerance` of its gain or value. Early evaluations are rough."""
    is_swept = rows.discount is not None and rows.count >= _STATES_TO_SWEEP
    pairs, value = first or _opening(rows, is_swept)
    history: list[Record] = []
    rough = (_FIRST_SHARE if first else 0.5) * float(np.ptp(greedy(rows, value.relative).delta))
    forcing = _SWEPT_FORCING if is_swept else _FORCING
    chain, width = Chain(rows.take_pairs(pairs)), np.inf
    visits: Counter[int] = Counter()
    least = LEAST_REWARD_SHARE * rows.least_reward
    floors = OWN_REWARD_SHARE * np.abs(rows.rewards / rows.times) + least
    margins = 0.1 * tolerance * (np.abs(value.figures(rows)) + floors[pairs])
    with track("Policy iteration") as advance:
        for _ in range(_iteration_limit(rows, max_iterations)):
            value = chain.value(np.maximum(rough, margins), value)
            margins = 0.1 * tolerance * (np.abs(value.figures(rows)) + floors[pairs])
            improved, excess = _improve(rows, pairs, value, margins)
            changes, allowed = int((improved != pairs).sum()), 10 * margins
            if not changes or _width(excess) >= width:  # rounding may be all that is left
                allowed += 8 * residuals(chain.rows, value).noise / chain.rows.times
            width = _width(excess * (np.abs(excess) > allowed))
            history.append({"changes": changes, "bound_width": _width(excess)})
            advance(1)
            visits[digest := zlib.crc32(improved.data)] += 1
            if not width or visits[digest] > _MOST_RETURNS:
                reason = StopReason.BOUNDS_CLOSE if changes else StopReason.POLICY_STABLE
                return Solution(improved, value, Result(reason, history))
            if changes:
                if is_swept and len(history) <= _SWEPT_ITERATIONS:
                    value = _swept(rows, improved, value, 2)
                pairs, chain = improved, Chain(rows.take_pairs(improved))
            rough = forcing * width if changes and visits[digest] == 1 else 0.0
            forcing *= _TIGHTENING
    return Solution(pairs, value, Result(StopReason.ITERATION_LIMIT, history))


def _opening(rows: Rows, is_swept: bool) -> tuple[Ints, PolicyValue]:
    values, tau = np.zeros(rows.count), step_size(rows)
    for _ in range(1 if is_swept else _OPENING_SWEEPS):
        pairs, delta = greedy(rows, values)
        level = delta[np.abs(delta).argmin()]
        values += tau * (delta - level)
    value = PolicyValue(np.full(rows.count, level), values)
    return pairs, _swept(rows, pairs, value, 3) if is_swept else value


def _swept(rows: Rows, pairs: Ints, value: PolicyValue, times: int) -> PolicyValue:
    """Go up and down the states so many times, and improve `pairs` in place."""
    arrays = arrays_of(rows.paying(rows.rewards - value.a0[0] * rows.times))
    upward, relative = np.arange(rows.count), value.relative.copy()
    for order in (upward, upward[::-1].copy()) * times:
        sweep(arrays, order, np.array([0, rows.count]), 1, pairs, relative)
    return PolicyValue(value.a0, relative)


def _width(excess: Floats) -> float:
    return float(excess.max(initial=0) - excess.min(initial=0))


def _improve(rows: Rows, pairs: Ints, value: PolicyValue, margins: Floats) -> tuple[Ints, Floats]:
    """The next policy, and how far each state is from solving the optimality equations."""
    if np.ptp(value.a0) > 0:
        # Closed classes differ in gain. Any chance of a better one comes before any reward.
        rise, slack = rise_in_gain(rows, value.a0)
        rising = rows.most(rise - slack) > np.maximum(rise + slack, 0)[pairs]
        if rising.any():
            improved = np.where(rising, rows.best(rise - slack), pairs)
            return improved, rising * (np.abs(value.a0) + _width(value.a0) + margins)
        allowed = rise >= -slack
        allowed[pairs] = True
        rows = rows.paying(np.where(allowed, rows.rewards, -np.inf))
    improved, delta = greedy(rows, value.relative, keep=pairs, margins=margins, tie=_TIE)
    return improved, delta - value.a0


def rise_in_gain(rows: Rows, gains: Floats) -> tuple[Floats, Floats]:
    """Each pair's expected change of gain, and how much of that may be rounding."""
    matrix = rows.transitions
    owners = np.repeat(np.arange(len(rows.rewards)), np.diff(matrix.indptr))
    there, here = gains[matrix.indices], gains[rows.pair_states[owners]]
    sizes = _GAIN_TIE * (there != here) * np.maximum(np.abs(there), np.abs(here))
    rise, slack = (np.bincount(owners, matrix.data * each) for each in (there - here, sizes))
    return np.asarray(rise, float), np.asarray(slack, float)


def is_acyclic(rows: Rows) -> bool:
    """Whether no state can be come back to, once it is left."""
    entries = np.diff(rows.transitions.indptr[rows.pair_starts])
    has_last_state = (entries <= np.diff(rows.pair_starts)).any()  # a quick no, for most tables
    return bool(has_last_state) and components(rows).size == rows.count


def backward_iteration(
    rows: Rows, first: Ints | None = None, max_iterations: int | None = None
) -> Solution:
    """The best proper policy, if every improper one loses without bound. Discounting is ending.

    Each improvement goes backward through the strongly connected components, using new values at
    once. So a table with no cycle, such as a finite horizon's, takes one pass and no equations.
    """
    parts, arrays, values = components(rows), arrays_of(rows), np.zeros(rows.count)
    if parts.size == rows.count:
        pairs = np.full(rows.count, NO_PAIR)
        sweep(arrays, parts.order, parts.edges, _BACKWARD_SWEEPS, pairs, values)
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
        sweep(arrays, parts.order, parts.edges, _BACKWARD_SWEEPS, improved, ahead)
        if (improved != pairs).any():
            own, own_parts = _made_proper(rows, improved, pairs.copy)
        history.append({"changes": (changes := int((improved != pairs).sum()))})
        if not changes or idle > _IDLE_ITERATIONS:
            break
        if len(history) >= _iteration_limit(rows, max_iterations):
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
