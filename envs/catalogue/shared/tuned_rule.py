"""Choosing the whole-number settings of a heuristic, with no table.

A pattern search compares settings on one simulated run each. The runs use common random
numbers of their own, so the result is always the same, and is never scored on the draws that
chose it. They add up expected rewards on one clock, which ranks settings sooner.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

from sojourn.envs.engine.moves import OUTCOME_STREAM
from sojourn.envs.engine.rollout_loop import LENGTH, REWARD
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import Rule
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.progress import track

Levels = tuple[int, ...]

_PRIVATE_STREAM = 0x5D1E_C0DE_7A11_0F17
_WARM_UP_PARTS = 100  # the first of this many parts of a run is not counted


class TunedRule(Rule):
    """A rule whose first parameters are tuned, on first use, for the long-run reward.

    Args:
        starts: Settings from which to search. The best end wins.
        high: The largest value of each setting. The smallest is 0.
        fixed: The parameters that follow the settings.
        steps: The length of each run.
    """

    def __init__(
        self,
        model: Model,
        function: Callable[[Floats, Ints], int],
        *,
        starts: Sequence[Sequence[int]],
        high: Sequence[int],
        fixed: ArrayLike = (),
        steps: int,
    ) -> None:
        super().__init__(model, function, fixed)
        self._fixed = vars(self).pop("parameters")
        self._starts = [_clipped(start, high) for start in starts]
        self._high, self._steps = tuple(high), steps
        self.size = len(high) + len(self._fixed)  # of `parameters`, without tuning them

    @cached_property
    def parameters(self) -> Floats:  # type: ignore[override]
        return self._parameters_for(self.settings)

    @property
    def settings(self) -> Levels:
        # The model remembers them, since each call of heuristics() makes new rules.
        found: dict[object, Levels] = vars(self.model).setdefault("_tuned_settings", {})
        key = (self.function, self._fixed.tobytes())
        if key not in found:
            gain = cache(self._simulated_gain)
            with track(f"Tuning a heuristic for {self.model.name}"):
                ends = [pattern_search(gain, start, self._high) for start in self._starts]
            found[key] = max(ends, key=gain)
        return found[key]

    def _parameters_for(self, settings: Levels) -> Floats:
        return np.concatenate([settings, self._fixed], dtype=np.float64)

    def _simulated_gain(self, settings: Levels) -> float:
        rule = Rule(self.model, self.function, self._parameters_for(settings))
        rollouts = Rollouts(self.model, rule, 1, np.random.default_rng(0), in_expectation=True)
        rollouts.states[0], rollouts.streams[0, OUTCOME_STREAM] = self.model.start, _PRIVATE_STREAM
        warm_up = self._steps // _WARM_UP_PARTS
        rollouts.run(warm_up)
        (totals,) = rollouts.run((_WARM_UP_PARTS - 1) * warm_up)
        return float(totals[REWARD] / totals[LENGTH])


def constant_action(action: Floats, state: Ints) -> int:
    return int(action[0])


def pattern_search(score: Callable[[Levels], float], start: Levels, high: Levels) -> Levels:
    """A point from 0 to `high` that no neighbour beats, found with ever shorter steps."""
    moves = np.vstack([np.eye(len(start), dtype=int), -np.eye(len(start), dtype=int)])
    if len(start) == 2:  # two settings often trade off along a ridge
        moves = np.vstack([moves, list(itertools.product([1, -1], repeat=2))])
    best = start
    for stride in (4, 2, 1):
        while True:
            rival = max((_clipped(best + stride * move, high) for move in moves), key=score)
            if score(rival) <= score(best):
                break
            best = rival
    return best


def _clipped(point: ArrayLike, high: Sequence[int]) -> Levels:
    return tuple(np.clip(point, 0, high).tolist())
