"""Checking a solution, with nothing taken on trust from the solver that found it.

If no pair has a positive residual at U, no policy is worth more than U. (2.4) and (3.4) get such a
U by adding the largest Delta of all to every state. Here each state gets only what the residuals
on its own ways add up to, so one extreme state costs the others nothing. A solver finds that sum,
and one more Bellman step over all pairs, with its rounding counted, proves it.
"""

from dataclasses import replace

import numpy as np

from sojourn.agents.bellman.bounds import upper_bound
from sojourn.agents.chains.chain import Chain
from sojourn.agents.chains.components import TRANSIENT, closed_classes, components
from sojourn.agents.chains.kernels import RowArrays, arrays_of, span
from sojourn.agents.chains.residuals import EPSILON, PolicyValue, residual_of, residuals
from sojourn.agents.chains.transient import among, total_until_leaving
from sojourn.agents.exact import graph
from sojourn.agents.exact.policy_iteration import (
    LEAST_REWARD_SHARE,
    backward_iteration,
    policy_iteration,
)
from sojourn.agents.exact.total_reward import Reduction
from sojourn.envs.engine.jit import kernel
from sojourn.envs.support.arrays import Flags, Floats, Ints
from sojourn.envs.tables.rows import Rows

#: A solver aims at its tolerance, but this is the least error for which its answer is doubted.
LEAST_DOUBTED = 1e-6
#: Rewards that cancel to this share of their size have left only rounding.
CANCELLED = 1e-12
_ATTEMPTS, _MOST_ITERATIONS = 4, 200
_FIRST_SLACK = 1e-6  # of a residual's noise: room for the rounding of the sum, over a billion steps
_ROUGHLY = 1e-3  # how well an error needs to be known
_LIFTS, _LIFT = 8, 1e-13  # sweeps of the quick proof, and the share by which it overshoots


def is_proved(rows: Rows, pairs: Ints, value: PolicyValue, tolerance: float) -> bool:
    """Whether both the policy of `pairs` and the optimum are worth `value`, in every state."""
    if is_plainly_solved(rows, pairs, value, tolerance):
        return True
    own = rows.take_pairs(pairs)
    if rows.is_total and _is_bracketed(rows, own, value.figures(rows), tolerance):
        return True
    ends = (floor(own, value, tolerance), ceiling(rows, value, tolerance))
    return all(is_near(own, value, end, tolerance).all() for end in ends)


def is_plainly_solved(rows: Rows, pairs: Ints, value: PolicyValue, tolerance: float) -> bool:
    """The quick test: each residual is small beside its own state's figure and its own reward."""
    if rows.is_total or (rows.discount is None and np.ptp(value.a0) > 0):
        return False
    found = residuals(rows, value)
    sizes = np.abs(value.figures(rows)) + LEAST_REWARD_SHARE * rows.least_reward
    allowed = tolerance * sizes[rows.pair_states] * rows.times + CANCELLED * np.abs(rows.rewards)
    allowed -= found.rounding
    return bool((found.values <= allowed).all() and (-found.values <= allowed)[pairs].all())


def _is_bracketed(rows: Rows, own: Rows, values: Floats, tolerance: float) -> bool:
    """The quick proof of total reward: guess both bounds, and push them out where they fail.

    If every residual at the upper one is below 0, every cycle loses. The same at the lower one then
    shows that the policy has no cycle, so nothing needs to be known of the graph.
    """
    if not np.isfinite(values).all():
        return False
    order, least = components(rows).order, tolerance * LEAST_REWARD_SHARE * own.least_reward
    for side, centre in ((rows, values), (own.paying(-own.rewards), -values)):
        bound, arrays = centre + tolerance / 2 * np.abs(centre) + least / 2, arrays_of(side)
        holds = any(_lift(arrays, order, bound, 1e-6 * least) for _ in range(_LIFTS))
        if not (holds and (bound - centre <= tolerance * np.abs(centre) + least).all()):
            return False
    return True


@kernel
def _lift(rows: RowArrays, order: Ints, bound: Floats, least: float) -> bool:
    """Raise the bound wherever a residual may not be negative. Return whether there was none."""
    holds = True
    for state in order:
        for pair in span(rows.pair_starts, state):
            residual, rounding, moving = residual_of(rows, state, pair, 0.0, bound, 1.0)
            if not residual + rounding < 0.0:
                needed = (residual + 2 * rounding) / (moving + rows.times[pair])
                bound[state] += needed + _LIFT * abs(bound[state]) + least
                holds = False
    return holds


def is_near(own: Rows, value: PolicyValue, bound: Floats, tolerance: float) -> Flags:
    """Whether a bound is within `tolerance` of the value of the policy that has the rows `own`."""
    figures = value.figures(own)
    distance = np.abs(np.subtract(bound, figures, out=np.zeros(own.count), where=bound != figures))
    sizes = np.abs(np.nan_to_num(figures, posinf=0, neginf=0))
    allowed = tolerance * (sizes + LEAST_REWARD_SHARE * own.least_reward)
    if (distance > allowed).any():
        allowed += CANCELLED * gross(own)
    return np.asarray(distance <= allowed)


def gross(own: Rows) -> Floats:
    """What one policy would be worth in each state if none of its rewards cancelled."""
    sizes = own.paying(np.abs(own.rewards))
    if not own.is_total:
        return np.abs(Chain(sizes).value(_ROUGHLY * own.least_reward).figures(own))
    totals, passing = sizes.rewards.copy(), np.flatnonzero(closed_classes(own) == TRANSIENT)
    if len(passing):
        totals[passing] = total_until_leaving(among(sizes, passing))
    return totals


def floor(own: Rows, value: PolicyValue, tolerance: float) -> Floats:
    """What the policy with the rows `own` is worth at least, in each state."""
    return -ceiling(own.paying(-own.rewards), PolicyValue(-value.a0, -value.relative), tolerance)


def ceiling(rows: Rows, value: PolicyValue, tolerance: float) -> Floats:
    """What no policy can beat, in each state. It is near `value` if that is near the optimum."""
    if not rows.is_total:
        printed, figures = upper_bound(rows, value.relative), value.figures(rows)  # in one step
        if (np.abs(printed - figures) <= tolerance * np.abs(figures)).all():
            return printed
        if rows.discount is None:
            return np.minimum(printed, _gain_ceiling(rows, value, tolerance))
        return np.minimum(printed, _value_ceiling(rows, value))
    reduction = Reduction(rows)
    if reduction.rows is None:
        return reduction.values(np.zeros(0))
    reduced = PolicyValue.plain(reduction.reduced(value.figures(rows)))
    return reduction.values(_value_ceiling(reduction.rows, reduced))


def _value_ceiling(rows: Rows, value: PolicyValue) -> Floats:
    """For a stochastic shortest path. Infinity, if no proof is found."""
    found = residuals(rows, value)
    shaped = rows.paying(found.values + found.rounding)
    slack = 8 * EPSILON * np.abs(shaped.rewards) + _FIRST_SLACK * found.noise
    pairs = rows.best(shaped.rewards / rows.spans)
    for _ in range(_ATTEMPTS):
        padded = rows.paying(shaped.rewards + slack)
        pairs, added, *_ = backward_iteration(padded, pairs, _MOST_ITERATIONS)
        left = residuals(shaped, added)
        excess = left.values + left.rounding
        if (excess <= 0).all():
            digits = np.abs(value.a0) + np.abs(value.relative) + np.abs(added.relative)
            return np.asarray(value.figures(rows) + added.relative + 2 * EPSILON * digits)
        slack = 2 * slack + 4 * np.maximum(excess, 0) + 16 * left.noise
    return np.full(rows.count, np.inf)


def _gain_ceiling(rows: Rows, value: PolicyValue, tolerance: float) -> Floats:
    """Every policy settles in an end component. (3.4) bounds each, and the rest is which one."""
    parts = graph.end_components(rows, np.ones(len(rows.rewards), bool))
    levels = graph.by_label(parts.labels, value.a0)
    within, states = graph.restricted(rows, parts.inside)
    labels = parts.labels[states]
    found = residuals(within, PolicyValue(levels[labels], value.relative[states]))
    shaped = within.paying(found.values + found.rounding)
    excess = graph.by_label(labels, shaped.most(shaped.rewards / shaped.times), len(levels))
    if (excess > tolerance / 2 * np.abs(levels)).any():
        # The residuals are rewards too, and a large one in a state that is seldom met adds little.
        relative = policy_iteration(shaped, _ROUGHLY, _MOST_ITERATIONS).value.relative
        left = residuals(shaped, PolicyValue.plain(relative))
        deltas = shaped.most((left.values + left.rounding) / shaped.times)
        excess = np.minimum(excess, graph.by_label(labels, deltas, len(levels)))
    staying = levels + excess + 2 * EPSILON * (np.abs(levels) + np.abs(excess.clip(-1e300)))
    nothing = np.zeros(len(rows.rewards))
    choosing, _ = graph.collapsed(replace(rows, rewards=nothing, times=nothing), parts, staying)
    upper = _value_ceiling(choosing, PolicyValue.plain(levels))
    return np.asarray(np.minimum(upper, staying.max())[parts.labels])
