"""How far from optimal any policy is, with or without a table."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from sojourn.agents.chains.chain import from_start
from sojourn.agents.exact.ending import require_ending
from sojourn.agents.exact.limits import warn_if_held_back
from sojourn.agents.exact.optimum import optimum
from sojourn.agents.gap_estimate import Budget, Gap, find_gap, single_changes
from sojourn.agents.gap_estimate.gap import gap_in_words, rough_gap
from sojourn.agents.policies import ForeignPolicy, PolicyLike, as_policy
from sojourn.agents.result import StopReason
from sojourn.agents.solvers.search_agent import FirstFit
from sojourn.envs.engine.stopwatch import stopwatch, time_limit
from sojourn.envs.gym_api.unwrap import EnvLike, codec_of
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arguments import check_discount, check_integer, check_positive
from sojourn.envs.support.deadline import OutOfTimeError, no_deadline
from sojourn.envs.support.errors import SojournError, SojournWarning, warn
from sojourn.envs.tables.size import estimate_size
from sojourn.evaluation.exact import evaluate

_SHOWN = 5
_TABLE, _PLACES = 0.3, 0.3  # shares of the time: for an exact gap, and then for its losses
_ENTRIES_PER_SECOND = 2e5  # of the whole budget. A larger table is not tried
_TOLERANCE = 1e-9
_LEAST_PLANNING = 1.0  # seconds


class Loss(NamedTuple):
    """A state in which another action does better, in the model's labels."""

    state: str
    action: str  #: the policy's
    better: str
    advantage: float  #: the reward that the better action gains, each time
    share: float  #: of the policy's value, over all its visits to this state


@dataclass(frozen=True)
class GapEstimate:
    """An estimate of a policy's gap, and never a bound."""

    #: How much better the optimum is, as a share of the policy's value. NaN if it cannot be told.
    mean: float
    #: Of an interval round `mean`, in the same unit. It is 0 if a table gave the gap.
    half_width: float
    #: Where most is lost, among the states that were sampled.
    losses: tuple[Loss, ...] = ()
    #: Why there is no estimate, or why it may mislead.
    warning: str | None = None
    #: How much better another policy did when both were run: the low end of that 95% interval.
    at_least: float = 0.0
    #: Whether the problem was small enough to be solved exactly in the time.
    is_exact: bool = False

    def __str__(self) -> str:
        if math.isnan(self.mean):
            return str(self.warning)
        figures = gap_in_words(self.mean, self.half_width)
        lines = [f"Estimated gap: {figures} of the policy's value."]
        if self.is_exact:
            lines = [f"Gap: {self.mean:.1%} of the policy's value, from the table."]
        if self.at_least and not self.is_exact:
            lines += [f"A policy was found that does at least {self.at_least:.1%} better."]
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
    """Estimate how far a policy is from optimal, and where it loses most, by simulation.

    Args:
        env: An environment, a model or a table.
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
    codec = codec_of(env, discount)
    model, acting = codec.model, as_policy(codec, policy)
    require_ending(model, discount)
    if isinstance(acting, ForeignPolicy) and acting.has_memory():
        raise SojournError(
            "This policy has a memory (its predict returns a state), so it cannot be started from "
            "the middle of a run, as estimating a gap needs. Compare it with AutoAgent's policy by "
            "simulate(), which carries the state."
        )
    with no_deadline(), stopwatch() as watch:
        budget = Budget(seconds, clock=lambda: watch.seconds)
        exact = _exact_gap(env, policy, model, discount, seconds) if use_table else None
        if exact is None:
            challenge = partial(_challenger, model, discount, int(generator.integers(2**31)))
            gap = find_gap(model, acting, discount, budget, generator, challenge)
            estimate = _describe(model, gap)
        else:
            gap = single_changes(model, acting, discount, budget.portion(_PLACES), generator).gap
            estimate = GapEstimate(exact, 0.0, _losses(model, gap), at_least=exact, is_exact=True)
    if estimate.warning:
        warn(estimate.warning)
    return estimate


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
            value, table = evaluate(env, policy, discount=discount).value, model.table
            best = optimum(rows := table.rows(discount), _TOLERANCE)
            warn_if_held_back(table, rows, best.pairs, "The optimal policy")
            shortfall = from_start(table.start_distribution, best.value.figures(rows)) - value
            if best.result.converged and value and math.isfinite(shortfall):
                return shortfall / abs(value) if shortfall > 10 * _TOLERANCE * abs(value) else 0.0
    return None


def _challenger(
    model: Model, discount: float | None, seed: int, seconds: float
) -> StatePolicy | None:
    """PIA's policy. Only its score will count, so its own troubles do not matter."""
    if seconds < _LEAST_PLANNING or not model.has_vectors:
        return None
    with suppress(SojournError), warnings.catch_warnings(action="ignore", category=SojournWarning):
        planner = FirstFit(model, discount=discount, states="sample", seconds=seconds, seed=seed)
        if planner.learn().result.stop_reason == StopReason.INTERRUPTED:
            raise KeyboardInterrupt
        return planner
    return None


def _describe(model: Model, gap: Gap) -> GapEstimate:
    if gap.failure:
        cause = f"The gap cannot be told, since {gap.failure}."
        return GapEstimate(math.nan, math.nan, warning=cause)
    rough = rough_gap(gap.mean, gap.half_width)
    doubt = gap.doubt or (rough and f"its interval reaches {rough}")
    warning = f"This estimate may mislead: {doubt}. Raise seconds." if doubt else None
    return GapEstimate(gap.mean, gap.half_width, _losses(model, gap), warning, gap.at_least)


def _losses(model: Model, gap: Gap) -> tuple[Loss, ...]:
    label = model.action_label
    return tuple(
        Loss(model.state_label(state), label(own), label(better), advantage, share)
        for state, own, better, advantage, share in gap.changes
    )
