"""The one Bellman step, and the one greedy rule.

For each state, the maximum over its pairs of

    (q - a0 t + sum_j K(j) V(j) - V(i)) / (t or 1)

With a0 = 0 and the divisor t this is Delta, in (2.5) and in (3.5) alike. For total reward t
is mostly 0, and nothing is divided by it.
"""

from typing import NamedTuple

import numpy as np

from sojourn.agents.chains.kernels import RowArrays, arrays_of, span
from sojourn.agents.chains.residuals import EPSILON
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.tables.rows import Rows

# Scores that differ by less than this share of the terms that make them up count as tied.
TIE, _SWEEP_TIE = 1e-12, 8 * EPSILON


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
        for pair in span(rows.pair_starts, state):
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
    for entry in span(rows.entry_starts, pair):
        change, weight = values[rows.columns[entry]] - here, rows.weights[entry]
        drift += weight * change
        moving += weight * (change != 0.0)
    return drift, moving


@kernel
def sweep(
    rows: RowArrays, order: Ints, edges: Ints, most: int, pairs: Ints, values: Floats
) -> None:
    """The step in place (Gauss-Seidel), under discounting or for total reward.

    It goes over each stretch of the order until its pairs stay as they are, or `most` times.
    """
    for label in range(len(edges) - 1):
        states = order[edges[label] : edges[label + 1]]
        for _ in range(most if len(states) > 1 else 1):
            if not _sweep_once(rows, states, pairs, values):
                break


@inline
def _sweep_once(rows: RowArrays, order: Ints, pairs: Ints, values: Floats) -> int:
    """Give each state the pair that is worth most if kept until the state is left."""
    changes = 0
    for place in range(len(order)):
        state = np.uint64(order[place])
        best = kept = -np.inf
        choice, best_size, kept_size = pairs[state], 0.0, 0.0
        for pair in span(rows.pair_starts, state):
            worth, leaving = rows.rewards[pair], rows.times[pair]
            size = abs(worth)
            for entry in span(rows.entry_starts, pair):
                if rows.columns[entry] != state:
                    term = rows.weights[entry] * values[rows.columns[entry]]
                    worth, size = worth + term, size + abs(term)
                    leaving += rows.weights[entry]
            if leaving == 0.0:
                continue
            worth, size = worth / leaving, size / leaving
            if worth > best + _SWEEP_TIE * max(size, best_size):
                choice, best, best_size = np.int64(pair), worth, size
            if np.int64(pair) == pairs[state]:
                kept, kept_size = worth, size
        if best > kept + _SWEEP_TIE * max(kept_size, best_size):
            pairs[state], kept, changes = choice, best, changes + 1
        values[state] = kept
    return changes
