"""The breadth-first search of the states that can be reached from the start, and its limits."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sojourn.envs.engine.branching import TooManyBranchesError
from sojourn.envs.gym_api.discovery.observer import END, Key, Observer
from sojourn.envs.gym_api.discovery.player import Leaves, Player, Point
from sojourn.envs.gym_api.no_table import TooManyStatesError
from sojourn.envs.gym_api.protocol import StepError
from sojourn.envs.support.arrays import Floats
from sojourn.envs.support.deadline import check_time, seconds_left
from sojourn.envs.support.progress import track

MAX_BRANCHES = 100_000  # of one step

CHANCE, REWARD, DURATION, DURATION_CV, TRUNCATED = range(5)
#: The default limits: calls to `step`, and CPU-seconds.
MAX_STEPS, MAX_SECONDS = 3_000_000, 180
LEAST_SAMPLES = 20  # of each state and action, in a table that is estimated
_MOST_VALUES = 10_000  # of one coordinate, unless its space bounds it
_FIRST_LOOK = 0.015  # the share that is spent before a projection is trusted
_TIME_SHARE = 0.8  # of a time limit. The rest is for the tests of the table.
_MORE_STEPS = "pass a higher max_steps to TransitionTable.from_gymnasium"


class ActionOutcomes(NamedTuple):
    """The distinct outcomes of one action."""

    keys: tuple[Key, ...]
    numbers: Floats


def merged(leaves: Leaves) -> ActionOutcomes:
    chances: dict[tuple[Key, float, float, float, bool], float] = {}
    for chance, (point, reward, duration, truncated, cv, _) in leaves:
        outcome = point.key, reward, duration, cv, truncated
        chances[outcome] = chances.get(outcome, 0.0) + chance
    numbers = [(chance, *outcome[1:]) for outcome, chance in chances.items()]
    return ActionOutcomes(tuple([outcome[0] for outcome in chances]), np.array(numbers, float))


class TooManyDrawsError(TooManyStatesError):
    """The states are few enough for a table that is estimated."""


def require_bounded(observer: Observer, seen: Collection[Key]) -> None:
    """Refuse a coordinate that takes very many values, unless its space is seen to bound it."""
    if len(seen) <= _MOST_VALUES:
        return
    widths, room = _widths(seen), observer.layout.high - observer.layout.low + 1
    is_open = (room > MAX_STEPS / 4) | (widths > room)
    for k in np.flatnonzero(is_open & (widths > _MOST_VALUES)).tolist():
        raise TooManyStatesError(
            f"It has too many states: {observer.names[k]} takes {widths[k]:,.0f} values or more. "
            f"Bound or coarsen its observation, or {_MORE_STEPS}."
        )


def _widths(keys: Collection[Key]) -> Floats:
    return np.array([len({*column}) for column in zip(*keys, strict=True)], float)


class Search:
    """It keeps the first point at which it came to each state. Its budget counts from its making.

    Args:
        walked: The states that real steps have come to.
        time_limit: The step from which `truncated` is put down to a time limit, and ignored.
    """

    def __init__(
        self, player: Player, max_steps: int | None, walked: Collection[Key], time_limit: float
    ) -> None:
        self.player, self.time_limit = player, time_limit
        self.points: dict[Key, Point] = {}
        self.rows: dict[Key, dict[int, ActionOutcomes]] = {}
        self.starts: defaultdict[Key, float] = defaultdict(float)
        self._max_steps, self._walked = max_steps, walked
        self._branches = max(MAX_BRANCHES, (max_steps or 0) // 10)  # of one step
        self._began, self._next_look = (player.runs, time.thread_time(), seconds_left()), 0.0
        self._pairs, self._done = 0, 0.0  # those that are begun, and how many states they make

    def run(self, starts: Leaves, on_arrival: Callable[[Point], None]) -> None:
        waiting: list[Point] = []

        def arrive(point: Point) -> None:
            if point.key not in self.points:
                self.points[point.key] = point
                waiting.append(point)
            on_arrival(point)

        for chance, result in starts:
            self.starts[result.point.key] += chance
            arrive(result.point)
        self.player.check = self._require_room
        try:
            with track("Finding the table") as advance:
                for point in waiting:
                    self.rows[point.key] = self.expand(point, arrive)
                    advance(1)
        finally:
            self.player.check = check_time
        self.player.sandbox.require_constants(thorough=True)

    def expand(self, point: Point, arrive: Callable[[Point], object]) -> dict[int, ActionOutcomes]:
        """The row of each legal action."""
        player, rows = self.player, {}
        player.sandbox.restore(point.snapshot)
        legal, doubtful = player.offered(point)
        for action in legal:
            self._pairs, self._done = self._pairs + 1, self._done + 1 / len(legal)
            leaves = player.outcomes(point, action, self._branches)
            rows[action] = merged(leaves)
            for _, result in leaves:
                if result.point.key != END and not (result.truncated and self.is_cut_at(point)):
                    arrive(result.point)
        for action in doubtful:
            # An action that `step` itself answers with a penalty, as Taxi's does, stays as it is.
            with suppress(StepError, TooManyBranchesError):
                row = merged(player.outcomes(point, action, MAX_BRANCHES))
                if {*row.keys} == {point.key} and (row.numbers[:, REWARD] < 0).all():
                    rows[action] = row
        return rows

    def is_cut_at(self, point: Point) -> bool:
        """Whether a step from `point` that is truncated ends the episode, as no time limit does."""
        return point.steps + 1 < self.time_limit

    def has_stopped_at(self, time_limit: float) -> bool:
        """Whether it took for the end of an episode what has turned out to be a time limit."""
        return any(
            time_limit <= self.points[key].steps + 1 < self.time_limit
            and any(row.numbers[:, TRUNCATED].any() for row in rows.values())
            for key, rows in self.rows.items()
        )

    @property
    def spent(self) -> float:
        """The share of the tightest limit."""
        check_time()
        runs, cpu, left = self._began
        return max(
            (self.player.runs - runs) / (self._max_steps or MAX_STEPS),
            0.0 if self._max_steps else (time.thread_time() - cpu) / MAX_SECONDS,
            0.0 if math.isinf(left) else (1 - seconds_left() / left) / _TIME_SHARE,
        )

    def _require_room(self) -> None:
        """Give up as soon as the work that is left is expected to pass a limit."""
        if (spent := self.spent) < self._next_look:
            return
        self._next_look = 1.125 * spent
        found, done, observer = len(self.points), self._done, self.player.observer
        seen = {*self.points, *self._walked}
        widths, states, many = _widths(seen), float(len(seen)), float(len(seen))
        if self._max_steps is None:
            if observer.named is None:
                require_bounded(observer, seen)
            # Capture and recapture, with a margin, as neither the search nor the walk is fair.
            shared, box = found + len(self._walked) - len(seen), math.prod(widths.tolist())
            recaptured = found * len(self._walked) / max(shared, 1)
            few, many = (max(states, min(recaptured * margin, box)) for margin in (0.5, 4))
            states = many if self.player.samples else few
        if spent * states / done <= 1 or spent < _FIRST_LOOK:
            return
        runs = self.player.runs - self._began[0]
        limits = "the time" if math.isfinite(seconds_left()) else "the limits of the search"
        if spent * many / done * LEAST_SAMPLES * self._pairs <= runs:
            raise TooManyDrawsError(
                f"Its draws fall in too many ways to list within {limits}: {runs / done:,.0f} or "
                f"more in a state, of {len(seen):,} states or more. To list them, {_MORE_STEPS}."
            )
        spans = [f"{observer.names[k]} takes {widths[k]:,.0f} values" for k in np.argsort(-widths)]
        raise TooManyStatesError(
            f"It has too many states for {limits}: over {len(seen):,}, at {runs / done:,.0f} calls "
            f"to step() each. So far {', '.join(spans[:3])}. Bound or coarsen its observation, or "
            f"{_MORE_STEPS}."
        )
