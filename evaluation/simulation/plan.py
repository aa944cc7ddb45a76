"""How a simulation's steps are spent, and fitting them into a given time.

A run that would be too slow is begun again with fewer steps. Its length is thus fixed beforehand,
as its interval assumes, and a run that fits is just the one that no limit would give.
"""

import logging
import math
from typing import NamedTuple

import numpy as np

from sojourn.envs.engine.rollouts import LONGEST_EPISODE
from sojourn.envs.engine.stopwatch import Stopwatch
from sojourn.envs.support.arguments import check_discount, check_integer, check_positive
from sojourn.envs.support.progress import Advance
from sojourn.evaluation.simulation.measures import Measures, check_measures

_log = logging.getLogger(__name__)
MAX_STEPS = 10**15
SEGMENTS = 8  # per replication, in the long run
ASKED_AGAIN = 128  # observations, by which a policy is tested for a memory of its own
_WARM_UP_SHARE, _LEAST_WARM_UP = 0.2, 300
_PATIENCE = 4  # an episode may take this many times the steps of a whole replication
_TRIAL_SHARE, _TRIAL_SECONDS = 0.1, 3.0  # how long the pace is watched: with a limit, and without
_LONG_SECONDS = 120.0
_MARGIN = 0.8  # of the time left; episodes must still be finished


class Plan(NamedTuple):
    steps: int
    seed: int
    discount: float | None
    replications: int
    length: int  # of each one's segments in the long run, and otherwise of the whole of it
    warm_up: int
    may_extend: bool  # whether the warm-up is ours to choose
    seconds: float | None
    measures: Measures
    is_shortened: bool = False  # for lack of time, which happens only once

    @property
    def longest_episode(self) -> int:
        return max(LONGEST_EPISODE, _PATIENCE * self.length)


def plan_for(
    steps: int,
    seed: int,
    discount: float | None,
    warm_up: int | None,
    seconds: float | None,
    measures: Measures | None,
) -> Plan:
    steps, seed = check_integer("steps", steps, 1, MAX_STEPS), check_integer("seed", seed)
    discount = check_discount(discount)
    seconds = None if seconds is None else check_positive("seconds", seconds)
    asked = seconds, check_measures(measures)
    # Few long runs start with little bias; many short ones give `predict` large batches.
    count = int(np.clip(math.sqrt(steps) / 25, 32, 256))
    if discount is not None:
        return Plan(steps, seed, discount, count, math.ceil(steps / count), 0, False, *asked)
    length = math.ceil(steps / (count * SEGMENTS))
    usual = max(math.ceil(_WARM_UP_SHARE * length * SEGMENTS), _LEAST_WARM_UP)
    chosen = usual if warm_up is None else check_integer("warm_up", warm_up)
    return Plan(steps, seed, None, count, length, chosen, warm_up is None, *asked)


def _shortened(plan: Plan, room: float) -> Plan:
    """A plan that takes about `room` steps at most, with its warm-up and any pilot.

    It keeps the replications, so that it still pairs with the plan of a quicker policy.
    """
    each = room / plan.replications
    warm_up = min(plan.warm_up, int(_WARM_UP_SHARE * each)) if plan.may_extend else plan.warm_up
    segments = SEGMENTS if plan.discount is None else 1
    length = max(int((each - warm_up) / (1 + plan.may_extend) / segments), 1)
    steps = length * segments * plan.replications
    return plan._replace(steps=steps, length=length, warm_up=warm_up, is_shortened=True)


class TooSlowError(Exception):
    """Its argument is a plan that fits in the time left."""


def paced(advance: Advance, plan: Plan, watch: Stopwatch) -> Advance:
    """`advance`, which once the pace is known raises `TooSlowError`, or logs a long wait."""
    done, began = 0.0, watch.seconds
    due = _TRIAL_SECONDS if plan.seconds is None else _TRIAL_SHARE * plan.seconds

    def report(steps: float) -> None:
        nonlocal done, due
        advance(steps)
        done += steps
        if not done or (spent := watch.seconds - began) < due or plan.is_shortened:
            return
        due, pace = math.inf, done / spent
        least = plan.steps + plan.replications * plan.warm_up
        if plan.seconds is None:
            if least / pace > _LONG_SECONDS:
                _log.warning(
                    "Simulating %s steps will take about %.0f minutes. To be quicker, lower steps, "
                    "or give a time: seconds in simulate, score_seconds in compare.",
                    f"{plan.steps:,}",
                    least / pace / 60,
                )
        elif (least + plan.may_extend * plan.steps) / pace > plan.seconds:
            shorter = _shortened(plan, _MARGIN * pace * (plan.seconds - spent))
            if shorter.steps < plan.steps:
                raise TooSlowError(shorter)

    return report
