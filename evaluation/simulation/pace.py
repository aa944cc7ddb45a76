"""Foreseeing how long a simulation will take, and fitting it into a given time.

A run that would be too slow is begun again with fewer steps. Its length is thus fixed beforehand,
as its interval assumes, and a run that fits is just the one that no limit would give.
"""

import logging
import math
from collections.abc import Callable

from sojourn.envs.engine.stopwatch import Stopwatch
from sojourn.evaluation.simulation.plan import Plan, shortened

_log = logging.getLogger(__name__)
_TRIAL_SHARE, _TRIAL_SECONDS = 0.1, 3.0  # how long the pace is watched: with a limit, and without
_LONG_SECONDS = 120.0
_MARGIN = 0.8  # of the time left; episodes must still be finished


class TooSlowError(Exception):
    def __init__(self, plan: Plan) -> None:
        #: One that fits in the time left.
        self.plan = plan


def paced(
    advance: Callable[[float], None], plan: Plan, watch: Stopwatch
) -> Callable[[float], None]:
    """`advance`, which once the pace is known raises `TooSlowError`, or logs a long wait."""
    done, began = 0.0, watch.seconds
    due = _TRIAL_SECONDS if plan.seconds is None else _TRIAL_SHARE * plan.seconds

    def report(steps: float) -> None:
        nonlocal done, due
        advance(steps)
        done += steps
        if not done or (spent := watch.seconds - began) < due or plan.steps < plan.asked:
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
            shorter = shortened(plan, _MARGIN * pace * (plan.seconds - spent))
            if shorter.steps < plan.steps:
                raise TooSlowError(shorter)

    return report
