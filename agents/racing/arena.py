"""Simulating policies on common random numbers, whether or not the problem has a model."""

import copy
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from sojourn.envs.support.arrays import Floats

P = TypeVar("P")
MOST_VISITS = 500
WARM_UP = 0.2  # in the long run, the steps that are left out first, as a share of those counted


class Sample(NamedTuple):
    """Runs from the start. All policies meet the same random numbers in one sample."""

    seed: int
    runs: int  # each is one episode, unless the criterion is the long run
    length: int  # the steps of each, in the long run

    @classmethod
    def of_size(cls, seed: int, size: int, discount: float | None, runs: int = 1) -> "Sample":
        """`size` counts episodes, or in the long run steps, which are split among `runs`."""
        return cls(seed, runs, max(size // runs, 1)) if discount is None else cls(seed, size, 1)


class Totals(NamedTuple):
    """An entry for each run. The policy's value is the sum of `rewards` over that of `lengths`."""

    rewards: Floats
    lengths: Floats  # time in the long run, and otherwise episodes
    controls: Floats  # a control variate, of mean 0
    steps: Floats
    is_unstable: bool = False  # whether a queue with no limit has run away

    @property
    def value(self) -> float:
        length = self.lengths.sum()
        return float(self.rewards.sum() / length) if length and not self.is_unstable else -np.inf


class Arena(Protocol):
    discount: float | None

    def play(self, policy: Any, sample: Sample) -> Totals:
        """With a warm-up in the long run."""

    def play_each(self, policy: Any, parameters: Floats, sample: Sample) -> list[Totals]:
        """For each row in place of `policy.parameters`. The start counts, so that recovery does."""

    def visit(self, policy: Any, sample: Sample) -> tuple[Floats, Floats]:
        """Observations in runs of `length` steps, and the actions there. None acts at random."""


def with_parameters(policy: P, parameters: Floats) -> P:
    changed = copy.copy(policy)
    vars(changed)["parameters"] = np.array(parameters, np.float64)
    return changed


def work_of(policy: object) -> float:
    """How many steps one decision counts for in a budget: those that it simulates."""
    return float(getattr(policy, "work", 1))
