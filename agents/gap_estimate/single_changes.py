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

from sojourn.agents.gap_estimate.advantages import (
    OPENINGS,
    RUNS,
    TIMES,
    UNMET,
    WORK,
    Rivals,
    Sampler,
    moments,
    noise_left,
)
from sojourn.agents.gap_estimate.gap import Change, Gap
from sojourn.agents.gap_estimate.patched import Patched
from sojourn.agents.gap_estimate.race import (
    FEWEST_STATES,
    FIRST_RUNS,
    ROUND,
    Race,
    survivors,
    thin,
)
from sojourn.agents.gap_estimate.rivals import join, list_rivals
from sojourn.agents.gap_estimate.visits import Visits, count_runs, visit
from sojourn.agents.greedy.policy import FittedValue, compiled_value_of
from sojourn.agents.policies import ForeignPolicy
from sojourn.agents.policy_value import control_at
from sojourn.agents.racing.budget import Budget, OverdueError
from sojourn.envs.engine.policy import compile_policy, decide, is_remembered
from sojourn.envs.engine.process import dynamics_of, has_events
from sojourn.envs.engine.rollouts import LONGEST_EPISODE, Control, Rollouts
from sojourn.envs.engine.stopwatch import time_limit
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.deadline import OutOfTimeError
from sojourn.envs.support.errors import SojournError
from sojourn.envs.tables.exploring import rows_of

# Shares of the budget by which each stage ends.
_VISITED, _RACED, _JOINED, _SCORED = 0.1, 0.72, 0.78, 0.98
_REVISITED = 0.5
_LEAST_HORIZON, _MEMORIES = 100, 12
_NEGLIGIBLE = 2e-4  # of a step's reward
_PROBED_STATES, _PROBED_RUNS = 16, 500
_FITTED_OUTCOMES, _STEPS_PER_FITTED, _EXPLORE = 1e6, 50, 0.05
_FITTING, _PROBE = 0.3, 0.015  # shares of the budget for a control variate, and to try it
_CLEAR = 3.0  # standard errors
_COVERED = 0.25  # the share of the estimate that lies in the very states that were tried
_ENOUGH = 0.02  # scoring stops once its noise is this share of the result
_PLACES = 10
_ASKED_TWICE = 256  # states
_RARE_LOSS = "changes seem to save more than the whole cost, as a rare loss can make them"
_TOO_FEW = "there was time for too few runs: raise seconds"


class Finding(NamedTuple):
    gap: Gap
    control: Control | None = None  # the w that took out the most noise
    fitted: FittedValue | None = None  # an approximation of the policy's own values
    patched: StatePolicy | None = None  # with the changes made, if they are much of the gain


def single_changes(
    model: Model,
    policy: StatePolicy,
    discount: float | None,
    budget: Budget,
    generator: np.random.Generator,
    earlier: Finding | None = None,
) -> Finding:
    """An `earlier` finding, of this policy or of one much like it, lends its w."""
    try:
        visits = visit(model, policy, discount, budget, _VISITED, generator)
        if visits.instability and earlier:  # a long way from the start looks the same at first
            visits = visit(model, policy, discount, budget, _REVISITED, generator)
            budget = budget.portion(1.0)
    except OverdueError:
        return Finding(Gap.unknown(_TOO_FEW))
    if visits.instability and discount is None and not model.unlimited:
        return Finding(Gap.unknown("its runs had not settled in the time: raise seconds"))
    if visits.instability:
        return Finding(Gap.unknown(f"the policy looks unstable: {visits.instability}", True))
    if math.isnan(visits.value):
        cause = "no run came to its end in the time: raise seconds, unless the policy never ends"
        return Finding(Gap.unknown(cause))
    if abs(visits.value) <= 3 * visits.error:
        return Finding(Gap.unknown("the policy's value, of which it is a share, may be 0"))
    fitted = earlier and earlier.fitted
    fitted = fitted or _fit_values(model, policy, discount, visits.states, budget, generator)
    offered = (fitted, earlier.control if earlier else compiled_value_of(policy))
    controls = list({id(w): w for w in offered if w}.values())
    horizon = max(_LEAST_HORIZON, 4 * len(model.high), int(_MEMORIES * visits.memory))
    is_fixed = _is_fixed(policy, visits.states[:_ASKED_TWICE])
    is_compiled = compile_policy(policy, dynamics_of(model)) is not None
    samplers = [
        Sampler(
            model,
            policy,
            discount,
            baseline=0.0 if discount == 1 else visits.value,
            horizon=LONGEST_EPISODE if discount == 1 else horizon * (2 if has_events(model) else 1),
            control=each,
            remembers=is_remembered(policy) if is_compiled else is_fixed,
            budget=budget,
            generator=generator,
        )
        # A control variate costs time but no steps, so only a clock can tell against it.
        for each in [*controls, None][: len(controls) + bool(budget.seconds or not controls)]
    ]
    sampler, cost, control = _most_precise(model, policy, samplers, visits.states[:_PROBED_STATES])
    race = _line_up(model, policy, sampler, visits.states, cost)
    race.run(_RACED, _NEGLIGIBLE * abs(visits.reward))
    if np.count_nonzero(race.sums[race.is_in[race.rivals.places], RUNS] < 2) > len(race.sums) / 2:
        return Finding(Gap.unknown(_TOO_FEW), control, fitted)
    gap, patch = _score(model, sampler, race, visits, discount, is_fixed)
    return Finding(gap, control, fitted, patch and Patched(policy, *patch))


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
        probed = np.unique(visited[:_PROBED_STATES], axis=0)
        rows = rows_of(model, probed, discount, decide(policy, probed))
        affordable = min(_FITTED_OUTCOMES * len(probed) / (rows.transitions.nnz + 1), budget.taken)
        count, runs = int(min(len(visited), affordable / 4)) + 1, count_runs(model, policy)
        steps = int(min(budget.taken / 4, count * _STEPS_PER_FITTED) / runs) + 1
        exploring = Rollouts(model, policy, runs, generator, discount=discount, explore=_EXPLORE)
        exploring.run(steps, record_every=max(steps * runs // count, 1), report=budget.count)
        return control_at(model, policy, discount, np.vstack([visited[:count], exploring.visited]))
    return None


def _is_fixed(policy: StatePolicy, states: Ints) -> bool:
    """Whether the policy always gives a state the same action."""
    if isinstance(policy, ForeignPolicy) and policy.asker.is_random:
        return False
    return np.array_equal(decide(policy, states), decide(policy, states))


def _most_precise(
    model: Model, policy: StatePolicy, samplers: list[Sampler], states: Ints
) -> tuple[Sampler, float, Control | None]:
    """The one with the least noise for its time, the cost of a state's first runs, the best w."""
    own = decide(policy, states)
    rivals = list_rivals(model, states, own, samplers[0].generator)
    runs = np.full(len(rivals.places), _PROBED_RUNS)
    sums, left = [], []
    for sampler in samplers:
        sums.append(
            each := sampler.sample(states, own, rivals, runs, sampler.budget.spent + _PROBE)
        )
        left.append(noise_left(each))
    best = int(np.argmin(np.multiply(left, [sampler.price for sampler in samplers])))
    steps = sums[best][:, WORK].sum() / max(sums[best][:, RUNS].sum(), 1) * len(runs) / len(states)
    return (
        samplers[best],
        FIRST_RUNS * steps * samplers[best].price,
        samplers[np.argmin(left)].control,
    )


def _line_up(
    model: Model, policy: StatePolicy, sampler: Sampler, visited: Ints, cost: float
) -> Race:
    """As many states as the first round can pay for, each with a draw of the policy's action."""
    generator = sampler.generator
    visited = visited[: int(np.clip(4 * ROUND / max(cost, 1e-9), 8 * FEWEST_STATES, len(visited)))]
    drawn = np.column_stack([visited, decide(policy, visited)])
    distinct, counts = np.unique(drawn, axis=0, return_counts=True)
    weights = counts / len(visited)
    chances = thin(weights, np.full(len(weights), cost), ROUND, FEWEST_STATES)
    kept = generator.permutation(np.flatnonzero(survivors(chances, generator)))
    states, own = np.ascontiguousarray(distinct[kept, :-1]), distinct[kept, -1]
    rivals = list_rivals(model, states, own, generator)
    return Race(sampler, states, own, weights[kept], chances[kept], rivals, len(visited))


def _choose(model: Model, sampler: Sampler, race: Race) -> tuple[Rivals, Floats]:
    """One rival for each state that has any, and what the race made of its advantage."""
    rows = race.picks()
    picks = race.rivals.take(rows)
    places, firsts = np.unique(picks.places, return_index=True)
    best, seen = picks.take(firsts), race.means[rows[firsts]]
    joint = best._replace(actions=join(model, race.states, race.own, picks)[places])
    together = np.bincount(picks.places, race.means[rows], len(race.states))[places].astype(float)
    if has_events(model):  # the advantages of its stations add up
        return joint, together
    # Other parts may do the same job, so that both changes at once go too far.
    differs = np.flatnonzero(joint.actions != best.actions)
    both = Rivals(*np.hstack([np.array(joint)[:, differs], np.array(best)[:, differs]]))
    runs = np.tile(race.sums[rows[firsts[differs]], RUNS], 2).astype(np.int64)
    means = moments(sampler.sample(race.states, race.own, both, runs, _JOINED), race.slope)[0]
    wins = differs[means[: len(differs)] >= means[len(differs) :]]
    best.actions[wins] = joint.actions[wins]
    return best, seen


def _score(
    model: Model,
    sampler: Sampler,
    race: Race,
    visits: Visits,
    discount: float | None,
    is_fixed: bool,
) -> tuple[Gap, tuple[Ints, Ints] | None]:
    """The gap, and the states and actions of the changes if they are worth making."""
    picks, seen = _choose(model, sampler, race)
    places = picks.places
    counts = race.counts[places] / abs(visits.reward)
    if is_fixed:
        sampler.mark(race.states[places], seen, race.chances[places])
    shares = counts / counts.sum() if len(places) else counts
    sums, total = np.zeros((len(places), race.sums.shape[1])), 0
    means, variances = np.zeros((2, len(places)))
    while len(places) and (not total or sampler.budget.spent < _SCORED):
        total = 2 * total or 16 * len(places)
        runs = np.ceil(total * shares).astype(np.int64) + 2
        sums += sampler.sample(race.states, race.own, picks, runs, _SCORED if sums.any() else 1.05)
        means, squares = moments(sums, race.slope)
        variances = squares / np.maximum(sums[:, RUNS] * (sums[:, RUNS] - 1), 1)
        enough = max(float(_ENOUGH * counts @ means), _NEGLIGIBLE)
        if sums[:, RUNS].min() > 50 and counts**2 @ variances < enough**2:
            break
    if (sums[:, RUNS] < 2).any():
        return Gap.unknown(_TOO_FEW), None
    # A gain that is counted at every visit may be had only once, as when the policy is stuck.
    # Dividing by how fast the changes use up their own openings gives what they gain together. That
    # is exact for a single state, but leaves out the new openings to which changes lead.
    runs = sums[:, RUNS]
    used_up = -(counts @ (sums[:, OPENINGS] / runs)) / (counts @ seen or 1.0)
    overlap = 1 + max(float(used_up), 0)
    counts = counts / overlap
    gains = counts * means
    mean = float(gains.sum())
    # The noise of the runs, of thinning the states, of drawing them, and of the policy's value.
    variance = counts**2 @ variances
    variance += (discount is None) * (counts @ (sums[:, TIMES] / runs) * visits.error) ** 2
    is_clear = mean > _CLEAR * math.sqrt(variance)
    variance += gains**2 @ (1 - race.chances[places])
    variance += gains**2 @ (race.chances / race.weights / race.draws)[places]
    variance += (mean * visits.error / visits.value) ** 2
    plain = race.weights[places] / abs(visits.reward)
    order = np.argsort(-plain * (means - 2 * np.sqrt(variances)))[:_PLACES]
    changes = tuple(
        Change(
            tuple(race.states[places[row]].tolist()),
            int(race.own[places[row]]),
            int(picks.actions[row]),
            float(means[row]),
            float(plain[row] * means[row]),
        )
        for row in order
        if means[row] > 2 * math.sqrt(variances[row]) and plain[row] * means[row] > 1e-9
    )
    doubt = ""
    if race.sums[:, UNMET].sum() > 0.5 * race.sums[:, RUNS].sum():
        doubt = "most paths never met again after a change, so its later effects were cut off"
    if not visits.is_settled:
        doubt = "the runs were too short for the policy to settle"
    hoped, noise = max(float(counts @ seen), mean, 0.0), 2 * math.sqrt(variance)
    if not is_clear:
        return Gap(0.0, noise, hoped, changes=changes, doubt=doubt), None
    if visits.value < 0 and mean > 1:  # a share of a cost. The runs have not met all of that cost
        return Gap(1.0, 0.0, 0.0, changes=changes, doubt=_RARE_LOSS), None
    gap = Gap(mean, noise, hoped - mean, mean * min(overlap - 1, 1), changes=changes, doubt=doubt)
    kept = means > 0
    is_worth_patching = plain @ means > _COVERED * mean * overlap
    return gap, (race.states[places[kept]], picks.actions[kept]) if is_worth_patching else None
