"""How a simulation's steps are spent."""

import math
from typing import NamedTuple

import numpy as np

from sojourn.envs.engine.rollouts import LONGEST_EPISODE
from sojourn.envs.support.arguments import check_discount, check_integer, check_positive
from sojourn.envs.support.arrays import Ints
from sojourn.evaluation.simulation.measures import Measures, check_measures

MAX_STEPS = 10**15
SEGMENTS = 8  # per replication, in the long run
ASKED_AGAIN = 128  # observations, by which a policy is tested for a memory of its own
_WARM_UP_SHARE, _LEAST_WARM_UP = 0.2, 300
_PATIENCE = 4  # an episode may take this many times the steps of a whole replication


class Plan(NamedTuple):
    steps: int
    seed: int
    discount: float | None
    replications: int
    length: int  # of each one's segments in the long run, and otherwise of the whole of it
    warm_up: int
    may_extend: bool  # whether the warm-up is ours to choose
    asked: int  # the steps before any were given up for lack of time
    seconds: float | None
    measures: Measures

    @property
    def longest_episode(self) -> int:
        return max(LONGEST_EPISODE, _PATIENCE * self.length)


def plan_for(
    steps: int,
    seed: int,
    discount: float | None,
    warm_up: int | None,
    seconds: float | None = None,
    measures: Measures | None = None,
) -> Plan:
    steps, seed = check_integer("steps", steps, 1, MAX_STEPS), check_integer("seed", seed)
    discount = check_discount(discount)
    seconds = None if seconds is None else check_positive("seconds", seconds)
    asked = steps, seconds, check_measures(measures)
    # Few long runs start with little bias; many short ones give `predict` large batches.
    count = int(np.clip(math.sqrt(steps) / 25, 32, 256))
    if discount is not None:
        return Plan(steps, seed, discount, count, math.ceil(steps / count), 0, False, *asked)
    length = math.ceil(steps / (count * SEGMENTS))
    usual = max(math.ceil(_WARM_UP_SHARE * length * SEGMENTS), _LEAST_WARM_UP)
    chosen = usual if warm_up is None else check_integer("warm_up", warm_up)
    return Plan(steps, seed, None, count, length, chosen, warm_up is None, *asked)


def shortened(plan: Plan, room: float) -> Plan:
    """A plan that takes about `room` steps at most, with its warm-up and any pilot.

    It keeps the replications, so that it still pairs with the plan of a quicker policy.
    """
    each = room / plan.replications
    warm_up = min(plan.warm_up, int(_WARM_UP_SHARE * each)) if plan.may_extend else plan.warm_up
    segments = SEGMENTS if plan.discount is None else 1
    length = max(int((each - warm_up) / (1 + plan.may_extend) / segments), 1)
    return plan._replace(
        steps=length * segments * plan.replications, length=length, warm_up=warm_up
    )


def warm_ups(plan: Plan, generator: np.random.Generator) -> Ints:
    """Unequal ones start the runs of a periodic chain in different phases."""
    return generator.integers(plan.warm_up // 2, 3 * plan.warm_up // 2 + 1, plan.replications)
