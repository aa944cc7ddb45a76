"""A policy's gap: the lead of the best policy that is found, plus what single changes add to that.

Single changes tell a small gap well and a large one roughly, so the nearer to the optimum they are
tried, the better. A better policy is the greedy one of a fit to the policy's values, or a
challenger's, or the policy with the changes made.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from sojourn.agents.gap_estimate.gap import Gap
from sojourn.agents.gap_estimate.lead import lead_of
from sojourn.agents.gap_estimate.single_changes import Finding, single_changes
from sojourn.agents.greedy.policy import GreedyPolicy, compiled_value_of
from sojourn.agents.greedy.scoring import work_per_decision
from sojourn.agents.racing.budget import Budget
from sojourn.envs.engine.policy import decide
from sojourn.envs.engine.process import dynamics_of
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.engine.stepping import outcomes_of
from sojourn.envs.engine.stopwatch import stopwatch
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.deadline import no_deadline

# Shares of the budget that is left when each stage begins.
_FIRST, _CHALLENGE, _LEAD, _LATER = 0.2, 0.45, 0.16, 0.22
_MOST_IMPROVEMENTS = 3
_CLEAR = 1.5  # half-widths, or about three standard errors
_CHECK_WORK = 1.5e8  # outcomes looked at, at most
_CHECK_STEPS = 5e4, 1e7
_NEGLIGIBLE = 0.04  # a check that can rule out more than this stops early


def check_gap(
    model: Model,
    policy: StatePolicy,
    discount: float | None,
    seed: int,
    seconds: float | None = None,
) -> Gap:
    """A planner's check of its own policy, which stops once the answer is plain.

    Without `seconds` its work is fixed, and so the seed fixes the result.
    """
    generator = np.random.default_rng(seed)
    with no_deadline(), stopwatch() as watch:
        if seconds is None:
            budget = Budget(steps=_affordable_steps(model, policy, discount, generator))
        else:
            budget = Budget(seconds, clock=lambda: watch.seconds)
        return find_gap(model, policy, discount, budget, generator, is_enough=_is_plain)


def _affordable_steps(
    model: Model, policy: StatePolicy, discount: float | None, generator: np.random.Generator
) -> float:
    rollouts = Rollouts(model, policy, 8, generator, discount=discount)
    rollouts.run(48, record_every=4)
    work, dynamics = work_per_decision(model, rollouts.visited), dynamics_of(model)
    if not (dynamics.draws_address or dynamics.events_address):
        # A step and its control variate read outcomes that a decision sees merged.
        pairs = zip(rollouts.states, decide(policy, rollouts.states), strict=True)
        work += 2 * float(np.mean([outcomes_of(dynamics, *pair) for pair in pairs]))
    return float(np.clip(_CHECK_WORK / work, *_CHECK_STEPS))


def _is_plain(gap: Gap) -> bool:
    return gap.is_poor or (gap.mean + gap.half_width < _NEGLIGIBLE and not gap.doubt)


def find_gap(
    model: Model,
    policy: StatePolicy,
    discount: float | None,
    budget: Budget,
    generator: np.random.Generator,
    challenge: Callable[[float], StatePolicy | None] = lambda seconds: None,
    is_enough: Callable[[Gap], bool] = lambda gap: False,
) -> Gap:
    """`challenge(seconds)` tries to find a better policy."""

    def examine(tried: StatePolicy, share: float, earlier: Finding | None) -> Finding:
        return single_changes(model, tried, discount, budget.portion(share), generator, earlier)

    def rivals(found: Finding, is_new: bool) -> Iterator[StatePolicy | None]:
        yield GreedyPolicy(found.fitted) if found.fitted and is_new else None
        yield from (make(budget.portion(_CHALLENGE).seconds) for make in challenges)
        yield found.patched

    def better(found: Finding, is_new: bool) -> tuple[StatePolicy, float, float] | None:
        for rival in filter(None, rivals(found, is_new)):
            controls = compiled_value_of(rival) or found.control, found.control
            pair, time = (rival, best), budget.portion(_LEAD)
            ahead, error = lead_of(model, pair, controls, discount, time, generator, found.episode)
            if ahead > error * (1 if found.gap.changes_gain else _CLEAR):
                return rival, ahead, error
        return None

    first = found = examine(policy, _FIRST, None)
    if first.value and is_enough(first.gap):
        return first.gap
    best, lead, is_new = policy, (0.0, 0.0), True
    challenges = iter([challenge])  # it is made once at most
    for turn in range(_MOST_IMPROVEMENTS):
        if not found.value or (step := better(found, is_new)) is None:
            break
        best, lead = step[0], (lead[0] + step[1], math.hypot(lead[1], step[2]))
        is_new, is_last = best is not found.patched, turn == _MOST_IMPROVEMENTS - 1
        found = examine(best, 1.0 if is_last else _LATER, None if is_new else found)
        if is_enough(gap := _combine(first, lead, found)) or is_last:
            return gap
    last = examine(best, 1.0, found)
    last = found if last.gap.failure and not last.gap.is_unstable else last
    return last.gap if best is policy else _combine(first, lead, last)


def _combine(own: Finding, lead: tuple[float, float], better: Finding) -> Gap:
    """The narrower of the two estimates, unless the lead shows that the first is too low."""
    ahead, error = (figure / abs(own.value) for figure in lead)
    error = math.hypot(error, 2 * ahead * own.error / own.value)
    if better.gap.failure:
        doubt = "a better policy was found, whose own gap could not be told"
        gap = Gap(0.0, error, ahead, doubt=doubt)
    else:
        scale = abs(better.value / own.value)
        gain, noise, unresolved, overlap = (scale * figure for figure in better.gap[:4])
        gap = Gap(gain, math.hypot(noise, error), unresolved, overlap, doubt=better.gap.doubt)
    if own.gap.mean > ahead and own.gap.half_width < gap.half_width:
        gap = own.gap._replace(changes_gain=own.gap.mean - ahead)
    return gap._replace(lead=ahead, lead_noise=error, changes=own.gap.changes)
