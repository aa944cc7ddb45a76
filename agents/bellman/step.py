"""The one Bellman step, and the one greedy rule.

For each state, the maximum over its pairs of

    (q - a0 t + sum_j K(j) V(j) - V(i)) / (t or 1)

With a0 = 0 and the divisor t this is Delta, in (2.5) and in (3.5) alike. For total reward t
is mostly 0, and nothing is divided by it.
"""

from typing import NamedTuple

import numpy as np

from sojourn.agents.chains.kernels import RowArrays, arrays_of, entries_of, pairs_of
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.tables.rows import Rows

# Scores that differ by less than this share of the terms that make them up count as tied.
TIE = 1e-12


class Greedy(NamedTuple):
    pairs: Ints  # one maximizing pair per state
    delta: Floats  # the maximum


def greedy(
    rows: Rows,
    values: Floats,
    *,
    a0: float = 0.0,
    divide: bool = True,
    keep: Ints | None = None,
    margins: Floats | None = None,
    extra_decay: float = 0.0,
    tie: float = TIE,
) -> Greedy:
    """Maximize in every state. Of tied pairs take the one in `keep`, or else the first.

    Args:
        values: V, for each of `rows.states`.
        margins: A pair in `keep` also stays if no other beats it by more than its state's margin.
        extra_decay: Further discounting, as a rate per unit of t, or for total reward per decision.
    """
    result = Greedy(np.empty(rows.count, np.int64), np.empty(rows.count))
    leak, per_decision = float(rows.discount is not None), extra_decay * rows.is_total
    _maximize(
        arrays_of(rows),
        np.require(values, np.float64, ["C", "W"]),
        (float(a0), leak + extra_decay - per_decision, float(per_decision), tie),
        divide and not rows.is_total,
        np.empty(0, np.int64) if keep is None else keep,
        np.empty(0) if margins is None else margins,
        result,
    )
    return result


@kernel
def _maximize(
    rows: RowArrays,
    values: Floats,
    settings: tuple[float, float, float, float],
    divide: bool,
    keep: Ints,
    margins: Floats,
    result: Greedy,
) -> None:
    a0, leak, per_decision, tie = settings
    for state in range(len(rows.pair_starts) - 1):
        here = values[state]
        best = highest = kept = -np.inf
        best_size = kept_size = 0.0
        result.pairs[state] = rows.pair_starts[state]
        for pair in pairs_of(rows, state):
            reward, time = rows.rewards[pair], rows.times[pair]
            if reward == -np.inf:
                continue
            drift, moving = _drift(rows, values, pair, here)
            scale = 1.0 / time if divide else 1.0
            charge = time * (a0 + leak * here) + per_decision * (a0 + here)
            score = (reward + drift - charge) * scale
            # Only the two pairs that compete say what a tie is: a penalty on a third must not.
            size = (abs(reward) + abs(drift) + (moving + time * leak) * abs(here)) * scale
            highest = max(highest, score)
            if best == -np.inf or score > best + tie * max(size, best_size):
                best, best_size = score, size
                result.pairs[state] = pair
            if len(keep) and keep[state] == np.int64(pair):
                kept, kept_size = score, size
        margin = margins[state] if len(margins) else 0.0
        if kept > -np.inf and not best > kept + margin + tie * max(kept_size, best_size):
            result.pairs[state] = keep[state]
        result.delta[state] = highest


@inline
def _drift(rows: RowArrays, values: Floats, pair: int, here: float) -> tuple[float, float]:
    """The expected change of V, and the weight on states where V differs.

    Summing differences keeps the digits that a large V would otherwise cancel.
    """
    drift = moving = 0.0
    for entry in entries_of(rows, pair):
        change, weight = values[rows.columns[entry]] - here, rows.weights[entry]
        drift += weight * change
        moving += weight * (change != 0.0)
    return drift, moving
