"""A policy's gap: the lead of the best challenger, plus what single changes add to that one.

Only the lead is shown by simulation. The challenger is chosen first, and its lead is then measured
once, on fresh random numbers, so that the interval keeps its level. Single changes tell a small
gap well and a large one roughly, which is why they are made to the better policy.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from sojourn.agents.gap_estimate.gap import TOO_FEW, TOO_SHORT, UNSETTLED, WORTHLESS, Gap
from sojourn.agents.gap_estimate.single_changes import Finding, single_changes
from sojourn.agents.greedy.work import work_per_decision
from sojourn.agents.racing.arena import Arena
from sojourn.agents.racing.budget import Budget
from sojourn.agents.racing.model_arena import ModelArena
from sojourn.agents.racing.race import Race
from sojourn.agents.racing.statistics import UNKNOWN, shortfall
from sojourn.envs.engine.policy import decide
from sojourn.envs.engine.process import dynamics_of, has_events, is_numbered
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.engine.stepping import outcomes_of
from sojourn.envs.engine.stopwatch import stopwatch
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.deadline import no_deadline

#: From some policies, of which the first is the one in question, the best that a search finds.
Challenge: TypeAlias = Callable[[list[Any], Budget], Any]

# Shares of the budget that is left when each stage begins.
_FIRST, _CHALLENGING, _CHOOSING, _CONFIRMING = 0.15, 0.7, 0.1, 0.5
_CHECK_WORK = 1.5e8  # outcomes looked at, at most
_CHECK_STEPS = 5e4, 1e7
_NEGLIGIBLE = 0.04  # a check that can rule out more than this stops early


def arena_for_gaps(codec: Codec, discount: float | None) -> ModelArena:
    """It adds up expected rewards, so that a loss counts however seldom it comes."""
    return ModelArena(codec, discount, in_expectation=not has_events(codec.model))


def check_gap(
    model: Model,
    policy: StatePolicy,
    discount: float | None,
    seed: int,
    seconds: float | None = None,
) -> Gap:
    """A planner's check of its own policy, which stops early if the gap is plainly small.

    Without `seconds` its work is fixed, and so the seed fixes the result.
    """
    generator = np.random.default_rng(seed)
    with no_deadline(), stopwatch() as watch:
        if seconds is None:
            budget = Budget(steps=_affordable_steps(model, policy, discount, generator))
        else:
            budget = Budget(seconds, clock=lambda: watch.seconds)
        arena = arena_for_gaps(Codec(model), discount)
        return find_gap(arena, policy, budget, generator, negligible=_NEGLIGIBLE)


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


def find_gap(
    arena: Arena,
    policy: Any,
    budget: Budget,
    generator: np.random.Generator,
    challenge: Challenge | None = None,
    negligible: float = 0.0,
) -> Gap:
    """Without a `challenge`, the challengers are only those that single changes suggest."""
    can_change = isinstance(arena, ModelArena) and is_numbered(arena.model)

    def examine(tried: Any, share: float) -> Finding:
        if not (isinstance(arena, ModelArena) and can_change):
            return Finding(Gap(0.0, 0.0, 0.0))
        return single_changes(arena.model, tried, arena.discount, budget.portion(share), generator)

    first, challengers = examine(policy, _FIRST)
    if first.mean + first.half_width < negligible and not first.doubt:
        return first
    entrants = [policy, *challengers]
    if challenge is not None:
        reserved = budget.portion((1 - _CHALLENGING) * (_CONFIRMING if can_change else 1))
        best = challenge(entrants, budget.portion(_CHALLENGING))
    else:
        reserved = budget.portion(_CHOOSING)
        best = entrants[Race(arena, entrants, budget.portion(_CHOOSING), generator).ranking()[0]]
    shown = _confirmed(arena, policy, best, reserved.again(), generator)  # even after an overrun
    if shown.failure:
        return first if first.failure and not shown.is_unstable else shown
    if not shown.lead:
        last = examine(policy, 1.0).gap
        gap = first if last.failure and not last.is_unstable else last
        return gap._replace(value=shown.value)
    shown = shown._replace(changes=first.changes)
    if negligible and shown.is_poor:
        return shown
    rest = examine(best, 1.0).gap
    if rest.failure or not can_change:
        return shown._replace(doubt="it is only the lead of a policy whose own gap is unknown")
    scale = abs(1 + shown.lead * math.copysign(1, shown.value.mean))  # its value, over the policy's
    return shown._replace(
        changes_gain=scale * rest.changes_gain,
        noise=math.hypot(scale * rest.noise, shown.noise),
        unresolved=scale * rest.unresolved,
        doubt=shown.doubt or rest.doubt,
    )


def _confirmed(
    arena: Arena, policy: Any, best: Any, budget: Budget, generator: np.random.Generator
) -> Gap:
    """The policy's value, and the lead of `best` if its interval is above 0."""
    pair = [policy] if best is policy else [policy, best]
    race = Race(arena, pair, budget.portion(len(pair) / 2), generator, eliminates=False)
    value = race.value(0)
    if value.mean == -math.inf:
        return Gap.unknown("the policy looks unstable: a queue reached its limit", True)
    if value is UNKNOWN:
        return Gap.unknown(TOO_FEW)
    if not (size := abs(value.mean)) > value.half_width:
        return Gap.unknown(WORTHLESS)
    least = 0.0 if best is policy else race.settled_lead(1, 0)
    at_least = shortfall(value.mean, value.mean + least, size + value.half_width) or 0.0
    if not at_least > 0:
        return Gap(0.0, 0.0, 0.0, value=value) if race.has_settled(0) else Gap.unknown(UNSETTLED)
    doubt = "" if race.has_settled(0) and race.has_settled(1) else TOO_SHORT
    lead = race.lead(1, 0)
    noise = math.hypot(lead.half_width, lead.mean / size * value.half_width) / size
    return Gap(0.0, noise, 0.0, lead=lead.mean / size, at_least=at_least, doubt=doubt, value=value)
