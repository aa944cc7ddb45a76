"""Where candidate policies are tried: on the table if there is one, or else by simulation."""

from typing import NamedTuple

import numpy as np

from sojourn.agents.bases.features import Features
from sojourn.agents.greedy.scoring import Laps
from sojourn.agents.planners.fitting import Fitting
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints

#: The score of a policy whose total is minus infinity is this times the chance of that.
ENDLESS = -1e200
LEAST_SCORE = 1e-100 * ENDLESS  # any other score is above this


class Trial(NamedTuple):
    """A policy with its score, and the share of its decisions that falls on each known state."""

    policy: StatePolicy
    score: float  # the gain, or the value from the start
    visits: Floats
    early_visits: Floats  # the same over its first hundred or so decisions
    bound_width: float = np.inf  # how far its w is from solving the optimality equations everywhere
    laps: Laps | None = None  # the runs behind a simulated score
    persistence: float = 0.0  # how alike the sums of its states are, some dozens of steps apart
    lead: float = 0.0  # over the best policy, on as much of those runs as the two share


class Scorer:
    """The states known so far, and a way to score policies and to fit on some of those states."""

    #: Scores nearer than this, relatively, are not told apart.
    resolution: float
    sample_size: int

    def __init__(
        self, model: Model, discount: float | None, generator: np.random.Generator
    ) -> None:
        self.model, self.discount, self.generator = model, discount, generator

    @property
    def states(self) -> Ints:
        raise NotImplementedError

    def opening(self) -> Trial:
        """A first policy, unscored, with visits near the start."""
        raise NotImplementedError

    def assess(self, policy: StatePolicy, best: Trial) -> Trial:
        raise NotImplementedError

    def follow(self, policy: StatePolicy, last: Trial) -> Trial:
        """Where a policy goes. Its score may be left out."""
        return self.assess(policy, last)

    def reach(self) -> Ints:
        """The largest value of each coordinate that a basis should cover."""
        raise NotImplementedError

    def fitting(
        self, features: Features, weights: Floats, size: int, zero_at: Ints | None
    ) -> Fitting:
        """A fitting on at most `size` states, whose sums estimate those over all known states.

        This is priority sampling (Duffield, Lund and Thorup 2007): heavy states are always in, and
        a light state that gets in stands for those that did not.
        """
        chosen = np.flatnonzero(weights > 0)
        if len(chosen) > size:
            priorities = weights / (1 - self.generator.random(len(weights)))
            ranked = np.argpartition(-priorities, size)
            chosen, weights = np.sort(ranked[:size]), np.maximum(weights, priorities[ranked[size]])
        return self._fitting(features, chosen, weights[chosen], zero_at)

    def padded(self, visits: Floats) -> Floats:
        """`visits`, with zeros for states that became known later."""
        return np.pad(visits, (0, len(self.states) - len(visits)))

    def _fitting(
        self, features: Features, chosen: Ints, weights: Floats, zero_at: Ints | None
    ) -> Fitting:
        raise NotImplementedError
