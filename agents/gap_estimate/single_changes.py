"""What single changes of action gain.

Let A(i) be the most that one change of action in state i gains, with the policy followed
afterwards. The gap is a like mean over the states of an optimal policy (the performance difference
lemma), and the mean of A over the policy's own states estimates it. A maximum of noisy means is
too high, so the runs that choose a change never score it.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sojourn.agents.gap_estimate.advantages import APART, RUNS, STEPS, TIME, Sampler, moments
from sojourn.agents.gap_estimate.elimination import FEWEST_STATES, FIRST_RUNS, ROUND, eliminate
from sojourn.agents.gap_estimate.gap import TOO_FEW, TOO_SHORT, UNSETTLED, WORTHLESS, Change, Gap
from sojourn.agents.gap_estimate.patched import Patched, remembering
from sojourn.agents.gap_estimate.rivals import Rivals, join, list_rivals
from sojourn.agents.gap_estimate.visits import Visits, count_runs, visit
from sojourn.agents.greedy.policy import FittedValue, GreedyPolicy, compiled_value_of
from sojourn.agents.policy_value import control_at
from sojourn.agents.racing.budget import Budget, OverdueError
from sojourn.envs.engine import dynamics
from sojourn.envs.engine.policy import decide
from sojourn.envs.engine.process import dynamics_of, has_events
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.engine.stepping import outcomes_of
from sojourn.envs.engine.stopwatch import time_limit
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.deadline import OutOfTimeError
from sojourn.envs.support.errors import SojournError
from sojourn.envs.tables.exploring import rows_of

_FITTING, _PILOT, _SCORED = 0.3, 0.008, 0.92  # shares of the budget
_PILOT_STATES = 16
_FITTED_OUTCOMES, _STEPS_PER_FITTED, _EXPLORE = 1e6, 50, 0.05
_NEGLIGIBLE = 2e-4  # of a step's reward
_ENOUGH = 0.02  # scoring stops once its noise is this share of the result
_CLEAR = 3.0  # standard errors
_COVERED = 0.25  # the share of the estimate that lies in the very states that were tried
_LISTED = 10


class Finding(NamedTuple):
    gap: Gap
    challengers: tuple[StatePolicy, ...] = ()  # policies that may be better


class _Picks(NamedTuple):
    """One change for each sampled state in which one seems to gain."""

    states: Ints
    own: Ints
    actions: Ints
    seen: Floats  # its advantage in the runs that chose it
    draws: Ints  # how often the state was drawn
    shares: Floats  # of all visits, over the size of a step's reward
    chances: Floats  # with which the state survived


def single_changes(
    model: Model,
    policy: StatePolicy,
    discount: float | None,
    budget: Budget,
    generator: np.random.Generator,
) -> Finding:
    challengers: tuple[StatePolicy, ...] = ()
    with suppress(OverdueError):
        visits = visit(model, policy, discount, budget, generator)
        if failure := _failure(model, visits, discount):
            return Finding(failure)
        fitted = _fit_values(model, policy, discount, visits.states, budget, generator)
        challengers += (GreedyPolicy(fitted),) if fitted else ()
        acting = remembering(policy, visits.states)
        controls = [w for w in (compiled_value_of(policy), fitted) if w]
        samplers = [
            Sampler(model, acting, discount, visits, control, budget, generator)
            for control in (*controls, None)
        ]
        sampler, cost = _most_precise(model, policy, samplers, visits.states[:_PILOT_STATES])
        count = max(ROUND / cost, min(FEWEST_STATES, 4 * ROUND / cost), FEWEST_STATES / 4)
        picks = _pick(model, policy, sampler, visits, int(count))
        sums = _score(sampler, picks)
        gap, means = _summarize(model, picks, sums, visits), moments(sums)[0]
        if picks.shares @ means > _COVERED * gap.changes_gain > 0:
            challengers += (Patched(policy, picks.states[means > 0], picks.actions[means > 0]),)
        return Finding(gap, challengers)
    return Finding(Gap.unknown(TOO_FEW), challengers)


def _failure(model: Model, visits: Visits, discount: float | None) -> Gap | None:
    if visits.instability and discount is None and not model.unlimited:
        return Gap.unknown(UNSETTLED)
    if visits.instability:
        return Gap.unknown(f"the policy looks unstable: {visits.instability}", True)
    if math.isnan(visits.value.mean):
        return Gap.unknown("no run came to its end: raise seconds, unless the policy never ends")
    return Gap.unknown(WORTHLESS) if abs(visits.reward.mean) <= 3 * visits.reward.error else None


def _fit_values(
    model: Model,
    policy: StatePolicy,
    discount: float | None,
    visited: Ints,
    budget: Budget,
    generator: np.random.Generator,
) -> FittedValue | None:
    """On the policy's states, and on those that a few random actions lead to, as changes will."""
    if not model.has_vectors:
        return None
    with suppress(SojournError, OutOfTimeError), time_limit(_FITTING * budget.seconds or None):
        probed = np.unique(visited[:_PILOT_STATES], axis=0)
        rows = rows_of(model, probed, discount, decide(policy, probed))
        affordable = min(_FITTED_OUTCOMES * len(probed) / (rows.transitions.nnz + 1), budget.taken)
        count, runs = int(min(len(visited), affordable / 4)) + 1, count_runs(model, policy)
        steps = int(min(budget.taken / 4, count * _STEPS_PER_FITTED) / runs) + 1
        exploring = Rollouts(model, policy, runs, generator, discount=discount, explore=_EXPLORE)
        exploring.run(steps, record_every=max(steps * runs // count, 1), report=budget.count)
        return control_at(model, policy, discount, np.vstack([visited[:count], exploring.visited]))
    return None


def _most_precise(
    model: Model, policy: StatePolicy, samplers: list[Sampler], states: Ints
) -> tuple[Sampler, float]:
    """The sampler with the least variance for its time, and the cost of a state's first runs."""
    own, generator, budget = decide(policy, states), samplers[0].generator, samplers[0].budget
    rivals = list_rivals(model, states, own, generator)
    places, _, actions = rivals.take(generator.permutation(len(rivals.places))[:_PILOT_STATES])
    if not len(places):
        return samplers[-1], 1e-9
    figures = []
    for sampler in samplers:
        began, runs = budget.spent, np.full(len(places), 2)
        while runs[0] == 2 or (budget.spent - began < _PILOT and runs[0] < 1000):
            sums, runs = sampler.sample(states[places], own[places], actions, runs), 4 * runs
        cost = sampler.price * sums[:, STEPS].sum() / sums[:, RUNS].sum()
        figures.append((cost * moments(sums)[1].sum() / (sums[0, RUNS] - 1), cost))
    best = figures.index(min(figures))
    return samplers[best], FIRST_RUNS * figures[best][1] * len(rivals.places) / len(states)


def _pick(
    model: Model, policy: StatePolicy, sampler: Sampler, visits: Visits, count: int
) -> _Picks:
    """In the first `count` distinct states, each with a draw of the policy's action."""
    drawn = np.column_stack([visits.states, decide(policy, visits.states)])
    firsts = np.sort(np.unique(drawn, axis=0, return_index=True)[1])
    drawn = drawn[: firsts[count]] if count < len(firsts) else drawn
    distinct, draws = np.unique(drawn, axis=0, return_counts=True)
    states, own = np.ascontiguousarray(distinct[:, :-1]), distinct[:, -1]
    size = abs(visits.reward.mean)
    shares = draws / len(drawn) / size
    rivals = list_rivals(model, states, own, sampler.generator)
    winners, means, chances = eliminate(sampler, states, own, shares, rivals, _NEGLIGIBLE * size)
    places, firsts = np.unique(winners.places, return_index=True)
    actions = _best_or_joint(model, sampler, states, own, winners)
    figures = draws[places], shares[places], chances[places]
    return _Picks(states[places], own[places], actions, means[firsts], *figures)


def _best_or_joint(
    model: Model, sampler: Sampler, states: Ints, own: Ints, winners: Rivals
) -> Ints:
    """Parts may do the same job, so that changing all at once goes further than is good."""
    places, firsts = np.unique(winners.places, return_index=True)
    best, joint = winners.actions[firsts], join(model, states, own, winners)[places]
    runs = (best != joint) * sampler.affordable(ROUND / 2) // max(np.sum(best != joint), 1)
    gains = moments(sampler.sample(states[places], best, joint, runs))[0]
    return np.where(gains >= 0, joint, best)


def _score(sampler: Sampler, picks: _Picks) -> Floats:
    """Fresh runs, in proportion to the visits for which each change stands."""
    weights, changes = picks.shares / picks.chances, (picks.states, picks.own, picks.actions)
    sums = sampler.sample(*changes, np.full(len(weights), 4))
    with suppress(OverdueError):
        while len(weights) and sampler.budget.spent < _SCORED:
            means, variances = _with_variances(sums)
            enough = max(float(_ENOUGH * weights @ means), _NEGLIGIBLE)
            if sums[:, RUNS].min() > 50 and weights**2 @ variances < enough**2:
                break
            total = min(4 * sums[:, RUNS].sum(), sampler.affordable(ROUND))
            sums += sampler.sample(*changes, (total * weights / weights.sum()).astype(np.int64) + 1)
    return sums


def _with_variances(sums: Floats) -> tuple[Floats, Floats]:
    means, squares = moments(sums)
    return means, squares / (sums[:, RUNS] * (sums[:, RUNS] - 1))


def _summarize(model: Model, picks: _Picks, sums: Floats, visits: Visits) -> Gap:
    (means, variances), weights = _with_variances(sums), picks.shares / picks.chances
    gains, reward = weights * means, visits.reward
    mean = float(gains.sum())
    # The noise of the runs and of the value; then of the roulette, the draws and the share's base.
    variance = weights**2 @ variances
    variance += (weights @ (sums[:, TIME] / sums[:, RUNS]) * visits.value.error) ** 2
    is_clear = mean > _CLEAR * math.sqrt(variance)
    variance += gains**2 @ (1 - picks.chances + picks.chances / picks.draws)
    variance += (mean * reward.error / reward.mean) ** 2
    least = picks.shares * (means - 2 * np.sqrt(variances))
    listed = [row for row in np.argsort(-least)[:_LISTED] if least[row] > 1e-9]
    changes = tuple(_change(model, picks, row, float(means[row])) for row in listed)
    doubt = ""
    if sums[:, APART].sum() > sums[:, RUNS].sum() / 2:
        doubt = "most paths never met again after a change, so its later effects were cut off"
    if not visits.is_settled:
        doubt = TOO_SHORT
    if is_clear and reward.mean < 0 and mean > 1:
        doubt = "changes seem to save more than the whole cost, so they must overlap"
        return Gap(1.0, 0.0, 0.0, changes=changes, doubt=doubt)
    hoped, gain = max(float(weights @ picks.seen), mean, 0.0), mean * is_clear
    return Gap(gain, 2 * math.sqrt(variance), hoped - gain, changes=changes, doubt=doubt)


def _change(model: Model, picks: _Picks, row: int, advantage: float) -> Change:
    state, own, share = picks.states[row], int(picks.own[row]), picks.shares[row] * advantage
    if has_events(model):  # from one tick of the uniformized clock to the whole stay
        outcomes_of(listing := dynamics_of(model), state, own)
        advantage *= listing.numbers[0, dynamics.TIME] * listing.rates[:, dynamics.EVENT_RATE].sum()
    better = int(picks.actions[row])
    return Change(tuple(state.tolist()), own, better, float(advantage), float(share))
