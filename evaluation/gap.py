"""How far from optimal any policy is, with or without a table."""

import math
import warnings
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from sojourn.agents.exact.ending import require_ending
from sojourn.agents.exact.upper_bound import bound_without_table
from sojourn.agents.gap_estimate import Budget, Gap, arena_for_gaps, find_gap, single_changes
from sojourn.agents.gap_estimate.gap import gap_in_words, rough_gap
from sojourn.agents.policies import ForeignPolicy, PolicyLike, as_policy
from sojourn.agents.racing.asked import AskedPolicy
from sojourn.agents.racing.model_arena import ModelArena
from sojourn.agents.racing.played_arena import PlayedArena
from sojourn.agents.racing.statistics import shortfall
from sojourn.agents.solvers.contest import Contest, own_starts
from sojourn.envs.engine.stopwatch import stopwatch, time_limit
from sojourn.envs.gym_api.no_table import NoTableError
from sojourn.envs.gym_api.stepped import EnvMaker
from sojourn.envs.gym_api.unwrap import EnvLike, codec_of
from sojourn.envs.models.model import Model
from sojourn.envs.support.arguments import check_discount, check_integer, check_positive
from sojourn.envs.support.deadline import OutOfTimeError, no_deadline
from sojourn.envs.support.errors import SojournError, SojournWarning, TooLargeError, warn
from sojourn.envs.tables.size import estimate_size
from sojourn.evaluation.exact import evaluate, optimal_value

_SHOWN = 5
_TABLE, _LOSSES = 0.3, 0.3  # shares of the time: for an exact gap, and then for its losses
_ENTRIES_PER_SECOND = 2e5  # of the whole budget. A larger table is not tried
_PROVING = 0.25  # of the time


class Loss(NamedTuple):
    """A state in which another action does better, in the model's labels."""

    state: str
    action: str  #: the policy's
    better: str
    advantage: float  #: the reward that the better action gains, each time
    share: float  #: of the policy's value, over all its visits to this state


@dataclass(frozen=True)
class GapEstimate:
    """What is known of a policy's gap. Every figure is a share of the policy's value."""

    #: An estimate of how much better the optimum is. It is 0 if nothing better was found, and NaN
    #: if it cannot be told.
    mean: float
    #: Of an interval round `mean`. It is 0 if a table gave the gap, and NaN if nothing better was
    #: found, since that does not show that nothing better exists.
    half_width: float
    #: Where most is lost, among the states that were sampled.
    losses: tuple[Loss, ...] = ()
    #: Why there is no estimate, or why it may mislead.
    warning: str | None = None
    #: How much better another policy did when both were run: the low end of that 95% interval.
    at_least: float = 0.0
    #: Whether the problem was small enough to be solved exactly in the time.
    is_exact: bool = False
    #: From `upper_bound` and the worse end of the policy's 95% interval. None if nothing is proved.
    at_most: float | None = None
    #: The time that was given to finding a better policy.
    seconds: float = 0.0

    def __str__(self) -> str:
        if self.is_exact:
            lines = [f"Gap: {self.mean:.1%} of the policy's value, from the table."]
        elif math.isnan(self.mean):
            lines = []
        elif math.isnan(self.half_width):
            lines = [f"No better policy was found in {self.seconds:g} seconds."]
        else:
            figures = gap_in_words(self.mean, self.half_width)
            lines = [f"Estimated gap: {figures} of the policy's value."]
        if self.at_least and not self.is_exact:
            lines += [f"A policy was found that does at least {self.at_least:.1%} better."]
        if self.at_most is not None and not self.is_exact:
            lines += [f"By a proved bound, the gap is at most {self.at_most:.1%} of its value."]
        lines += [
            f"  In state {each.state}, action {each.better} gains {each.advantage:.3g} over "
            f"{each.action}."
            for each in self.losses[:_SHOWN]
        ]
        return "\n".join(lines if self.warning is None else [*lines, self.warning])


def estimate_gap(
    env: EnvLike,
    policy: PolicyLike,
    discount: float | None = None,
    seconds: float = 30,
    seed: int = 0,
    *,
    use_table: bool = True,
) -> GapEstimate:
    """Look for a better policy, and say how far this one is from optimal and where it loses most.

    Args:
        env: A model, a table, or any Gymnasium environment.
        policy: An object with `predict` or `action_probabilities`, which get batches, a function of
            one observation, or an array with an action for each state.
        discount: The factor per unit of time, 1 for an episode's total reward, or None for the
            long run.
        seconds: The most time to take, apart from compiling.
        seed: Fixes the random numbers. How many of them fit in the time depends on the machine.
        use_table: Whether to give the exact gap of a problem that can be solved in the time. With
            False, a small version of a problem shows how well the estimate does on its kind.
    """
    discount, seconds = check_discount(discount), check_positive("seconds", seconds)
    generator = np.random.default_rng(check_integer("seed", seed))
    arena, acting = _arena_for(env, policy, discount)
    if isinstance(acting, ForeignPolicy | AskedPolicy) and acting.has_memory():
        raise SojournError(
            "This policy has a memory (its predict returns a state), so it cannot be started from "
            "the middle of a run, as estimating a gap needs. Compare it with AutoAgent's policy by "
            "simulate(), which carries the state."
        )
    with no_deadline(), threadpool_limits(1, "blas"), stopwatch() as watch:
        budget, upper = Budget(seconds, clock=lambda: watch.seconds), None
        model = arena.model if isinstance(arena, ModelArena) else None
        if model is not None:
            exact = _exact_gap(env, policy, model, discount, seconds) if use_table else None
            if exact is not None:
                gap, _ = single_changes(model, acting, discount, budget.portion(_LOSSES), generator)
                return GapEstimate(exact, 0.0, _losses(model, gap), None, exact, True, exact)
            with time_limit(_PROVING * seconds):
                upper = bound_without_table(model, discount)
        with arena.on_every_core() if isinstance(arena, PlayedArena) else nullcontext():
            gap = find_gap(arena, acting, budget, generator, partial(_challenger, arena, generator))
    estimate = _describe(gap, upper, seconds)
    if estimate.warning:
        warn(estimate.warning)
    return estimate if model is None else replace(estimate, losses=_losses(model, gap))


def _arena_for(
    env: Any, policy: PolicyLike, discount: float | None
) -> tuple[ModelArena | PlayedArena, Any]:
    try:
        codec = codec_of(env, discount)
    except NoTableError:
        maker = EnvMaker(env, discount)
        return PlayedArena(maker, discount), AskedPolicy(policy, maker)
    require_ending(codec.model, discount)
    return arena_for_gaps(codec, discount), as_policy(codec, policy)


def _exact_gap(
    env: EnvLike, policy: PolicyLike, model: Model, discount: float | None, seconds: float
) -> float | None:
    """None if that takes too long, is in doubt, or is no finite share."""
    with (
        suppress(OutOfTimeError, SojournError, SojournWarning),
        warnings.catch_warnings(action="error", category=SojournWarning),
        time_limit(_TABLE * seconds),
    ):
        size = estimate_size(model)
        if size.fits and size.entries <= _ENTRIES_PER_SECOND * seconds:
            value = evaluate(env, policy, discount=discount).value
            optimal, is_proved = optimal_value(model.table, discount)
            if is_proved and value and math.isfinite(optimal - value):
                return shortfall(value, max(optimal, value), value)
    return None


def _challenger(
    arena: ModelArena | PlayedArena,
    generator: np.random.Generator,
    policies: list[Any],
    budget: Budget,
) -> Any:
    """The best of `AutoAgent`'s race. Only its score will count, so its troubles do not matter."""
    with (
        warnings.catch_warnings(action="ignore", category=SojournWarning),
        time_limit(budget.seconds or None),
    ):
        starts = {str(number): each for number, each in enumerate(policies)}
        try:
            contest = Contest(arena, generator, starts | own_starts(arena, budget))
        except TooLargeError:  # for any method
            return policies[0]
        contest.run(budget.portion(1))
    return contest.leader.policy


def _describe(gap: Gap, upper: float | None, seconds: float) -> GapEstimate:
    ends, at_most = [gap.value.mean + side * gap.value.half_width for side in (-1, 1)], None
    if upper is not None and ends[0] * ends[1] > 0:
        at_most = max(*(shortfall(end, upper, end) or 0.0 for end in ends), gap.at_least)
    known: Any = {"at_least": gap.at_least, "at_most": at_most, "seconds": seconds}
    if gap.failure:
        cause = f"The gap cannot be told, since {gap.failure}."
        return GapEstimate(math.nan, math.nan, warning=cause, **known)
    if not gap.mean > 0:
        return GapEstimate(0.0, math.nan, **known)
    limit = math.inf if at_most is None else at_most
    mean, half_width = min(gap.mean, limit), min(gap.half_width, limit)
    rough = rough_gap(mean, half_width)
    doubt = gap.doubt or (rough and f"its interval reaches {rough}")
    warning = f"This estimate may mislead: {doubt}. Raise seconds." if doubt else None
    return GapEstimate(mean, half_width, warning=warning, **known)


def _losses(model: Model, gap: Gap) -> tuple[Loss, ...]:
    label = model.action_label
    return tuple(
        Loss(model.state_label(state), label(own), label(better), advantage, share)
        for state, own, better, advantage, share in gap.changes
    )
