"""Leaving a plateau by novelty search (Lehman and Stanley 2011).

Where every reward lies behind a long series of costly steps, the best policy nearby is to do
nothing. One that is tuned to get far from the start, whatever that costs, may meet the reward.
"""

from typing import Any

import numpy as np

from sojourn.agents.direct_search.evolution import SHORTEST_RUN, Restart, evolve, visits_of
from sojourn.agents.racing.arena import Arena, Sample, with_parameters, work_of
from sojourn.agents.racing.budget import Budget
from sojourn.agents.racing.statistics import Estimate
from sojourn.envs.support.arrays import Floats

_ROUNDING = 1e-9
_CAUTIOUS_STEP = 0.05  # a larger one would fall back to doing nothing before it met the reward


def is_idle(arena: Arena, policy: Any, value: Estimate, generator: np.random.Generator) -> bool:
    """Whether the policy earns the same in every run, and almost always takes one action."""
    if not value.error <= _ROUNDING * abs(value.mean):
        return False
    actions = visits_of(arena, policy, generator)[1]
    return bool(np.unique(actions, axis=0, return_counts=True)[1].max() > 0.9 * len(actions))


def explore(
    arena: Arena, start: Restart, budget: Budget, generator: np.random.Generator
) -> Restart:
    """A restart from a policy that goes far, in a form that is free to choose where."""
    origin = arena.visit(None, Sample(0, 8, 1))[0].mean(axis=0)
    units = arena.visit(None, Sample(0, 4, SHORTEST_RUN))[0].std(axis=0)
    units[units == 0] = 1

    def distances(candidates: Floats, sample: Sample) -> list[float]:
        sample = Sample(sample.seed, 1, SHORTEST_RUN)
        policies = (with_parameters(start.policy, each) for each in candidates)
        budget.count(len(candidates) * sample.length * work_of(start.policy))
        seen = (arena.visit(policy, sample)[0] for policy in policies)
        return [float(np.abs((each - origin) / units).mean()) for each in seen]

    form, policy, *_ = evolve(arena, start, budget, generator, distances)
    larger = form.extensions(policy, visits_of(arena, policy, generator)[0], generator)
    return Restart(*(larger[0] if larger else (form, policy)), _CAUTIOUS_STEP)
