"""Where candidate policies are tried: on the table if there is one, or else by simulation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn.agents.bases.features import Features
from sojourn.agents.default_bases.structure import Structure, find_structure
from sojourn.agents.greedy.policy import FittedValue, GreedyPolicy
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
    lead: float = 0.0  # over the best policy, as a share of that one's score
    bound_width: float = np.inf  # how far its w is from solving the optimality equations everywhere

    @property
    def fitted(self) -> FittedValue | None:
        """Its w, if that has been scored."""
        return getattr(self.policy, "fitted", None) if self.score > -np.inf else None


class Scorer:
    """The states known so far, and a way to compare policies and to fit on some of those states."""

    resolution: float  # a smaller lead is no progress
    steps: tuple[float, ...]  # from the best w towards a new fit
    sample_size: int
    most_functions: int
    probes = 600  # states, from which the structure is judged
    structure = Structure()
    mixes_slowly = False  # so that runs which compare policies do not forget their start

    def __init__(
        self, model: Model, discount: float | None, generator: np.random.Generator
    ) -> None:
        self.model, self.discount, self.generator = model, discount, generator

    @property
    def states(self) -> Ints:
        raise NotImplementedError

    def reach(self) -> Ints:
        """The largest value of each coordinate that a basis should cover."""
        raise NotImplementedError

    def opening(self, start: StatePolicy | None = None) -> Trial:
        """A first policy, unscored."""
        raise NotImplementedError

    def challenge(self, policies: Sequence[GreedyPolicy], best: Trial) -> Trial:
        """The best of `policies`, with its lead over `best`."""
        raise NotImplementedError

    def score_of(self, best: Trial) -> float:
        """All that is known of it by now."""
        return best.score

    def states_for(self, features: Features) -> int:
        return self.sample_size

    def is_close(self, best: Trial) -> bool:
        """Whether no other basis is worth a try."""
        return False

    def intensify(self) -> None:
        """From now on, fit and compare on more data."""

    def review(self, visits: Floats) -> None:
        """Look at the structure again, since random actions may never reach some of the flows."""
        raise NotImplementedError

    def _probe(self, visits: Floats) -> Structure:
        count = min(self.probes, int(np.count_nonzero(visits)))
        some = self.generator.choice(len(visits), count, False, visits)
        return find_structure(self.model, self.discount, self.states[some], self.generator)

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

    def blend(self, old: Floats, new: Floats, share: float) -> Floats:
        return (1 - share) * self.padded(old) + share * self.padded(new)

    def _fitting(
        self, features: Features, chosen: Ints, weights: Floats, zero_at: Ints | None
    ) -> Fitting:
        raise NotImplementedError
