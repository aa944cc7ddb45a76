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
from sojourn.agents.gap_estimate.gap import TOO_FEW, TOO_SHORT, Change, Gap
from sojourn.agents.gap_estimate.patched import Patched
from sojourn.agents.gap_estimate.rivals import (
    FEWEST_STATES,
    FIRST_RUNS,
    ROUND,
    eliminate,
    join,
    list_rivals,
)
from sojourn.agents.gap_estimate.visits import PILOT_STATES, Visits
from sojourn.agents.greedy.policy import GreedyPolicy, compiled_value_of
from sojourn.agents.policies import ForeignPolicy
from sojourn.agents.racing.budget import Budget, OverdueError
from sojourn.envs.engine import dynamics
from sojourn.envs.engine.policy import decide
from sojourn.envs.engine.process import dynamics_of, has_events
from sojourn.envs.engine.rollouts import Control
from sojourn.envs.engine.stepping import outcomes_of
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints

_PILOT, _SCORED = 0.008, 0.92  # shares of the budget
_ASKED_TWICE = 256  # states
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
        visits = Visits(model, policy, discount, budget, generator)
        if failure := visits.failure():
            return Finding(failure)
        fitted = visits.fitted_value()
        challengers += (GreedyPolicy(fitted),) if fitted else ()
        sampler, cost = _most_precise(visits, [w for w in (compiled_value_of(policy), fitted) if w])
        count = max(ROUND / cost, min(FEWEST_STATES, 4 * ROUND / cost), FEWEST_STATES / 4)
        picks = _pick(visits, sampler, int(count))
        sums = _score(sampler, picks)
        gap, means = _summarize(visits, picks, sums), moments(sums)[0]
        if picks.shares @ means > _COVERED * gap.changes_gain > 0:
            challengers += (Patched(policy, picks.states[means > 0], picks.actions[means > 0]),)
        return Finding(gap, challengers)
    return Finding(Gap.unknown(TOO_FEW), challengers)


def _most_precise(visits: Visits, controls: list[Control]) -> tuple[Sampler, float]:
    """The sampler with the least variance for its time, and the cost of a state's first runs."""
    policy, budget, states = visits.policy, visits.budget, visits.states[:PILOT_STATES]
    if isinstance(policy, ForeignPolicy):
        policy = policy.remembered(visits.states[:_ASKED_TWICE])
    samplers = [Sampler(visits, policy, control) for control in (*controls, None)]
    own = decide(policy, states)
    rivals = list_rivals(visits.model, states, own, visits.generator)
    places, _, actions = rivals.take(
        visits.generator.permutation(len(rivals.places))[:PILOT_STATES]
    )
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


def _pick(visits: Visits, sampler: Sampler, count: int) -> _Picks:
    """In the first `count` distinct states, each with a draw of the policy's action."""
    drawn = np.column_stack([visits.states, decide(visits.policy, visits.states)])
    firsts = np.sort(np.unique(drawn, axis=0, return_index=True)[1])
    drawn = drawn[: firsts[count]] if count < len(firsts) else drawn
    distinct, draws = np.unique(drawn, axis=0, return_counts=True)
    states, own = np.ascontiguousarray(distinct[:, :-1]), distinct[:, -1]
    size = abs(visits.reward.mean)
    shares = draws / len(drawn) / size
    rivals = list_rivals(visits.model, states, own, visits.generator)
    winners, means, chances = eliminate(sampler, states, own, shares, rivals, _NEGLIGIBLE * size)
    places, firsts = np.unique(winners.places, return_index=True)
    # Parts may do the same job, so that changing all at once goes further than is good.
    best, joint = winners.actions[firsts], join(visits.model, states, own, winners)[places]
    runs = (best != joint) * sampler.affordable(ROUND / 2) // max(np.sum(best != joint), 1)
    is_joined = moments(sampler.sample(states[places], best, joint, runs))[0] >= 0
    figures = means[firsts], draws[places], shares[places], chances[places]
    return _Picks(states[places], own[places], np.where(is_joined, joint, best), *figures)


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


def _summarize(visits: Visits, picks: _Picks, sums: Floats) -> Gap:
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
    changes = tuple(_change(visits.model, picks, row, float(means[row])) for row in listed)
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
