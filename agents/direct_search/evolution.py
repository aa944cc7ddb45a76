"""One run of CMA-ES (Hansen and Ostermeier 2001) on a policy's parameters.

A generation's candidates meet the same random numbers, and the next generation fresh ones.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np

from sojourn.agents.racing.arena import Arena, Sample, with_parameters, work_of
from sojourn.agents.racing.budget import Budget
from sojourn.envs.support.arrays import Floats
from sojourn.envs.support.deadline import OutOfTimeError, check_time

_VISITS = 600  # steps
#: Of a fresh restart: the steps of its runs, and their growth in each generation.
_FIRST_RUN, _LENGTHENING = 20, 1.08
_LARGEST_STEP = 0.5
SHORTEST_RUN = 200  # steps, in the long run
_MOST_EPISODES = 20_000
_FEWEST_GENERATIONS, _MOST_GENERATIONS = 40, 200
_MOST_FOR_A_COVARIANCE = 100  # with more numbers, only its diagonal is adapted
_AVERAGED = 0.25  # the last means, as a share of all. Averaging them removes much of the noise
_MEASURED = 4  # the last generations, whose spread is the next run's step size


class Form(Protocol):
    """A family of policies."""

    @property
    def name(self) -> str: ...

    @property
    def has_a_scale(self) -> bool:
        """False if its directions may be too short by any factor."""

    def directions(self, policy: Any, observations: Floats) -> Any:
        """A matrix whose columns are changes of the parameters, each of a like and large effect."""

    def extensions(
        self, policy: Any, observations: Floats, generator: np.random.Generator
    ) -> Sequence[tuple["Form", Any]]:
        """Larger families, each with the same policy as one of its members."""


class Restart(NamedTuple):
    form: Form
    policy: Any
    step: float | Floats  # along each of the form's directions
    #: Its runs are then short at first, so that the states stay near the start however bad it is.
    is_fresh: bool = False


def population_size(dimension: int) -> int:
    """Twice the usual, since scores are noisy."""
    return 2 * (4 + int(3 * math.log(max(dimension, 2))))


def visits_of(
    arena: Arena, policy: Any, generator: np.random.Generator, length: int = SHORTEST_RUN
) -> tuple[Floats, Floats]:
    return arena.visit(policy, Sample(int(generator.integers(2**31)), _VISITS // length, length))


def evolve(
    arena: Arena,
    start: Restart,
    budget: Budget,
    generator: np.random.Generator,
    objective: Callable[[Floats, Sample], list[float]] | None = None,
) -> Restart:
    """Runs are as long as the budget allows, given the generations that are needed.

    `objective` scores rows of parameters. By default that is by their value.
    """
    from cmaes import CMA, SepCMA  # slow to import

    def seed() -> int:
        return int(generator.integers(2**31))

    def values(candidates: Floats, sample: Sample) -> list[float]:
        scored = arena.play_each(policy, candidates, sample)
        budget.count(sum(each.steps.sum() for each in scored) * work_of(policy))
        # A queue that has run away still has a cost, which shows the way back.
        return [each._replace(is_unstable=False).value for each in scored]

    form, policy, step, is_fresh = start
    means, deviations = list[Floats](), list[Floats]()
    with suppress(OutOfTimeError), budget.enforced():
        length = _FIRST_RUN if is_fresh and arena.discount is None else SHORTEST_RUN
        directions = form.directions(policy, visits_of(arena, policy, generator, length)[0])
        dimension = directions.shape[1]
        made = CMA if dimension <= _MOST_FOR_A_COVARIANCE else SepCMA
        count = population_size(dimension)
        strategy = made(np.zeros(dimension), 1.0, seed=seed(), population_size=count)
        planned = min(_FEWEST_GENERATIONS + 2 * dimension, _MOST_GENERATIONS)
        least, most = (length, math.inf) if arena.discount is None else (1, _MOST_EPISODES)
        size, cost = least, 0.0
        while (began := budget.spent) + cost / 2 < 1 and not strategy.should_stop():
            check_time()
            points = np.array([strategy.ask() for _ in range(count)])
            deviations.append(points - strategy.mean)
            candidates = policy.parameters + (directions @ (step * points).T).T
            scores = (objective or values)(candidates, Sample.of_size(seed(), size, arena.discount))
            strategy.tell(list(zip(points, (-np.nan_to_num(scores)).tolist(), strict=True)))
            means.append(strategy.mean.copy())
            width = float(np.sqrt(np.square(step * deviations[-1]).mean()))
            if form.has_a_scale and width > 2 * max(_LARGEST_STEP, np.max(step)):
                # Where only the signs of outputs matter, the mean and the step would grow for ever.
                strategy = made(means[-1].copy(), 1.0, seed=seed(), population_size=count)
            cost = budget.spent - began
            ratio = (1 - budget.spent) / max(planned - len(means), 1) / max(cost, 1e-12)
            if arena.discount is None and size < SHORTEST_RUN:
                size = least = math.ceil(size * _LENGTHENING)
            elif not 0.75 < ratio < 1.5:
                size = int(np.clip(math.ceil(size * min(ratio, 4)), least, most))
    if not means:
        return start
    mean = np.mean(means[int((1 - _AVERAGED) * len(means)) :], axis=0)
    spread = np.sqrt(np.square(np.vstack(deviations[-_MEASURED:])).mean(axis=0))
    found = with_parameters(policy, policy.parameters + directions @ (step * mean))
    return Restart(form, found, np.minimum(step * spread, _LARGEST_STEP))
