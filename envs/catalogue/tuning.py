"""Choosing the whole-number settings of a heuristic, with no table.

A pattern search compares settings on one simulated run each. All runs share one fixed stream of
random numbers, so the result is always the same, and is never scored on the draws that chose it.
Unlike `simulate`'s, these runs add up expected rewards on one clock, which ranks settings sooner.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

from sojourn.envs.engine.draws import uniform
from sojourn.envs.engine.dynamics import (
    EVENT_RATE,
    PROBABILITY,
    Dynamics,
    apply_event,
    copy_state,
    event_totals,
    expected_stay,
    is_on,
    list_outcomes,
    mark_choices,
    survey,
)
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.engine.stepping import draw_outcome, nearest_legal
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import Rule, apply_rule
from sojourn.envs.support.arrays import Floats, Ints, Streams
from sojourn.envs.support.progress import track

Settings = tuple[int, ...]

_PRIVATE_STREAM = 0x5D1E_C0DE_7A11_0F17
_BLOCKS = 100  # Ctrl-C is seen between blocks, and the first one is a warm-up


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
        steps: int = 200_000,
    ) -> None:
        super().__init__(model, function, fixed)
        self._fixed = vars(self).pop("parameters")
        self._starts = [_clipped(start, high) for start in starts]
        self._high, self._steps = tuple(high), steps

    @cached_property
    def parameters(self) -> Floats:  # type: ignore[override]
        return self._parameters_for(self.settings)

    @property
    def settings(self) -> Settings:
        # The model remembers them, since each call of heuristics() makes new rules.
        found: dict[object, Settings] = vars(self.model).setdefault("_tuned_settings", {})
        key = (self.function, self._fixed.tobytes())
        if key not in found:
            gain = cache(self._simulated_gain)
            with track(f"Tuning a heuristic for {self.model.name}"):
                ends = [climb(gain, start, self._high) for start in self._starts]
            found[key] = max(ends, key=gain)
        return found[key]

    def _parameters_for(self, settings: Settings) -> Floats:
        return np.concatenate([settings, self._fixed], dtype=np.float64)

    def _simulated_gain(self, settings: Settings) -> float:
        model = self.model
        run = (
            model._dynamics(for_planning=True),
            self._address(),
            self._parameters_for(settings),
            model.n_actions,
            np.array(model.start, np.int64),
            np.array([_PRIVATE_STREAM], np.uint64),
            self._steps // _BLOCKS,
        )
        reward, time = np.sum([_run(*run) for _ in range(_BLOCKS)][1:], axis=0)
        return float(reward / time)


def climb(score: Callable[[Settings], float], start: Settings, high: Settings) -> Settings:
    """A point from 0 to `high` that no neighbour beats, found with ever shorter strides."""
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


def _clipped(point: ArrayLike, high: Sequence[int]) -> Settings:
    return tuple(np.clip(point, 0, high).tolist())


@kernel
def _run(
    dynamics: Dynamics,
    address: int,
    parameters: Floats,
    action_count: int,
    state: Ints,
    streams: Streams,
    steps: int,
) -> tuple[float, float]:
    """The total expected reward and time of the pairs that a run visits."""
    total_reward = total_time = 0.0
    for _ in range(steps):
        events = survey(dynamics, state)
        action = nearest_legal(dynamics, apply_rule(address, parameters, state, action_count))
        draw = uniform(streams, 0)
        if dynamics.events_address == 0:
            reward, time = _move_by_outcome(dynamics, state, action, draw)
        else:
            reward, time = _move_by_event(dynamics, state, action, events, draw)
        total_reward += reward
        total_time += time
    return total_reward, total_time


@inline
def _move_by_outcome(
    dynamics: Dynamics, state: Ints, action: int, draw: float
) -> tuple[float, float]:
    count = list_outcomes(dynamics, state, action, 0)
    reward = time = 0.0
    for row in range(count):
        earned, lasted, _ = expected_stay(dynamics.numbers, row, 0.0)
        reward += dynamics.numbers[row, PROBABILITY] * earned
        time += dynamics.numbers[row, PROBABILITY] * lasted
    copy_state(dynamics.next_states[draw_outcome(dynamics, count, draw)], state)
    return reward, time


@inline
def _move_by_event(
    dynamics: Dynamics, state: Ints, action: int, events: int, draw: float
) -> tuple[float, float]:
    """Events that are off keep their share of the clock, so that all rules meet the same ones."""
    mark_choices(dynamics, action)
    clock = 0.0
    for event in range(events):
        clock += dynamics.rates[event, EVENT_RATE]
    draw *= clock
    for event in range(events):
        draw -= dynamics.rates[event, EVENT_RATE]
        if draw < 0.0:
            if is_on(dynamics, event):
                apply_event(dynamics, event, state)
            break
    return event_totals(dynamics, events)[1] / clock, 1.0 / clock
