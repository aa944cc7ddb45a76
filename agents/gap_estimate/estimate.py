"""A policy's gap: the lead of the best challenger, plus what single changes add to that one.

Only the lead is shown by simulation. The challenger is chosen first, and its lead is then measured
once, on fresh random numbers, so that the interval keeps its level. Single changes tell a small
gap well and a large one roughly, which is why they are made to the better policy.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from sojourn.agents.gap_estimate.gap import Gap
from sojourn.agents.gap_estimate.single_changes import Finding, single_changes
from sojourn.agents.greedy.policy import GreedyPolicy
from sojourn.agents.greedy.scoring import work_per_decision
from sojourn.agents.racing.arena import Arena
from sojourn.agents.racing.budget import Budget
from sojourn.agents.racing.model_arena import ModelArena
from sojourn.agents.racing.race import UNKNOWN, Race
from sojourn.envs.engine.policy import decide
from sojourn.envs.engine.process import dynamics_of, is_numbered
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
_ROUNDING = 1e-9  # relatively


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
        arena = ModelArena(Codec(model), discount)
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

    def examine(tried: Any, share: float, earlier: Finding | None = None) -> Finding:
        if not (isinstance(arena, ModelArena) and can_change):
            return Finding(Gap(0.0, 0.0, 0.0))
        own = budget.portion(share)
        return single_changes(arena.model, tried, arena.discount, own, generator, earlier)

    first = examine(policy, _FIRST)
    if first.gap.mean + first.gap.half_width < negligible and not first.gap.doubt:
        return first.gap
    greedy = first.fitted and GreedyPolicy(first.fitted)
    rivals = [each for each in (policy, greedy, first.patched) if each is not None]
    if challenge is not None:
        best = challenge(rivals, budget.portion(_CHALLENGING))
    else:
        best = rivals[Race(arena, rivals, budget.portion(_CHOOSING), generator).ranking()[0]]
    confirming = (_CONFIRMING if can_change else 1) if challenge else _CHOOSING
    shown = _confirmed(arena, policy, best, budget.portion(confirming), generator)
    if shown.failure:
        return first.gap if first.gap.failure and not shown.is_unstable else shown
    if not shown.lead:
        last = examine(policy, 1.0, first).gap
        gap = first.gap if last.failure and not last.is_unstable else last
        return gap._replace(value=shown.value)
    shown = shown._replace(changes=first.gap.changes)
    if negligible and shown.is_poor:
        return shown
    gap = examine(best, 1.0, first if best is first.patched else None).gap
    if gap.failure or not can_change:
        return shown._replace(doubt="it is only the lead of a policy whose own gap is unknown")
    scale = abs(1 + shown.lead * np.sign(shown.value.mean))  # the better value, over the policy's
    gain, noise, unresolved, overlap = (float(scale * figure) for figure in gap[:4])
    shown = shown._replace(changes_gain=gain, noise=math.hypot(noise, shown.noise))
    return shown._replace(unresolved=unresolved, overlap=overlap, doubt=gap.doubt)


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
        return Gap.unknown("there was time for too few runs: raise seconds")
    if not all(map(race.has_settled, range(len(pair)))):
        return Gap.unknown("its runs had not settled in the time: raise seconds")
    if not (size := abs(value.mean)) > value.half_width:
        return Gap.unknown("the policy's value, of which it is a share, may be 0")
    if best is policy or not (least := race.settled_lead(1, 0)) > _ROUNDING * size:
        return Gap(0.0, 0.0, 0.0, value=value)
    lead = race.lead(1, 0)
    noise = math.hypot(lead.half_width, lead.mean / size * value.half_width) / size
    at_least = least / (size + value.half_width)
    return Gap(0.0, noise, 0.0, lead=lead.mean / size, at_least=at_least, value=value)
