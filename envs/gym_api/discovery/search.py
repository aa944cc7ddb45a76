"""The breadth-first search of the states that can be reached from the start, and its limits."""

import math
import time
from collections import Counter
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from sojourn.envs.engine.branching import TooManyBranchesError
from sojourn.envs.gym_api.discovery.observer import Key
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


class ActionOutcomes(NamedTuple):
    """The distinct outcomes of one action."""

    keys: tuple[Key | None, ...]
    numbers: Floats


def merged(leaves: Leaves) -> ActionOutcomes:
    chances: dict[tuple[Key | None, float, float, float, bool], float] = {}
    for chance, (point, reward, duration, truncated, cv, _) in leaves:
        outcome = point.key, reward, duration, cv, truncated
        chances[outcome] = chances.get(outcome, 0.0) + chance
    numbers = [(chance, *outcome[1:]) for outcome, chance in chances.items()]
    return ActionOutcomes(tuple([outcome[0] for outcome in chances]), np.array(numbers, float))


class TooManyDrawsError(TooManyStatesError):
    """The states are few enough for a table that is estimated."""


class Limits:
    """It counts from when it is made.

    Args:
        walked: The states that real steps have come to.
    """

    def __init__(self, player: Player, max_steps: int | None, walked: Collection[Key]) -> None:
        self.player, self._max_steps, self._walked = player, max_steps, walked
        self.branches = max(MAX_BRANCHES, (max_steps or 0) // 10)  # of one step
        self._began, self._next_look = (player.runs, time.thread_time(), seconds_left()), 0.0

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

    def require_room(self, found: Collection[Key], done: float, pairs: int) -> None:
        """The `pairs` that are expanded or begun make up `done` of the states that are `found`."""
        if (spent := self.spent) < self._next_look:
            return
        self._next_look = 1.125 * spent
        seen, observer = {*found, *self._walked}, self.player.observer
        widths = np.array([len({*column}) for column in zip(*seen, strict=True)], float)
        states = many = float(len(seen))
        is_unbounded = False
        if self._max_steps is None:
            # Capture and recapture, with a margin, as neither the search nor the walk is fair.
            shared, box = len(found) + len(self._walked) - len(seen), math.prod(widths.tolist())
            recaptured = len(found) * len(self._walked) / max(shared, 1)
            few, many = (max(states, min(recaptured * margin, box)) for margin in (0.5, 4))
            states = many if self.player.samples else few
            room = 0 if observer.named else observer.layout.high - observer.layout.low + 1
            is_open = (room > MAX_STEPS / 4) | (widths > room)
            is_unbounded = not observer.named and bool(((widths > _MOST_VALUES) & is_open).any())
        needed, runs = spent * states / done, self.player.runs - self._began[0]
        if not is_unbounded and (needed <= 1 or spent < _FIRST_LOOK):
            return
        limits = "the time" if math.isfinite(seconds_left()) else "the limits of the search"
        remedy = "pass a higher max_steps to TransitionTable.from_gymnasium"
        if not is_unbounded and spent * many / done * LEAST_SAMPLES * pairs <= runs:
            raise TooManyDrawsError(
                f"Its draws fall in too many ways to list within {limits}: {runs / done:,.0f} or "
                f"more in a state, of {len(seen):,} states or more. To list them, {remedy}."
            )
        spans = [f"{observer.names[k]} takes {widths[k]:,.0f} values" for k in np.argsort(-widths)]
        raise TooManyStatesError(
            f"It has too many states for {limits}: over {len(seen):,}, at {runs / done:,.0f} calls "
            f"to step() each. So far {', '.join(spans[:3])}. Bound or coarsen its observation, or "
            f"{remedy}."
        )


class Search:
    """It keeps the first point at which it came to each state.

    Args:
        time_limit: The step from which `truncated` is put down to a time limit, and ignored.
        on_arrival: It is shown every point that is reached.
    """

    def __init__(
        self, budget: Limits, time_limit: float, on_arrival: Callable[[Point], None]
    ) -> None:
        self.player, self.time_limit = budget.player, time_limit
        self.points: dict[Key, Point] = {}
        self.rows: dict[Key, dict[int, ActionOutcomes]] = {}
        self.starts: Counter[Key] = Counter()
        self._budget, self._on_arrival = budget, on_arrival
        self._waiting: list[Point] = []
        self._pairs, self._done = 0, 0.0  # those that are begun, and how many states they make

    def run(self, starts: Leaves) -> None:
        for chance, result in starts:
            self.starts[self._arrive(result.point)] += chance  # type: ignore[assignment]
        self.player.check = lambda: self._budget.require_room(self.points, self._done, self._pairs)
        try:
            with track("Finding the table") as advance:
                for point in self._waiting:
                    self.rows[point.key or ()] = self.expand(point, self._arrive)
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
            leaves = player.outcomes(point, action, self._budget.branches)
            rows[action] = merged(leaves)
            for _, result in leaves:
                if result.point.key is not None and not self.ends(point, result.truncated):
                    arrive(result.point)
        for action in doubtful:
            # An action that `step` itself answers with a penalty, as Taxi's does, stays as it is.
            try:
                row = merged(player.outcomes(point, action, MAX_BRANCHES))
            except (StepError, TooManyBranchesError):
                continue
            if {*row.keys} == {point.key} and (row.numbers[:, REWARD] < 0).all():
                rows[action] = row
        return rows

    def ends(self, point: Point, truncated: bool) -> bool:
        """Whether a step from `point` ends the episode, though it has not terminated."""
        return truncated and point.steps + 1 < self.time_limit

    def _arrive(self, point: Point) -> Key:
        key = point.key or ()
        if key not in self.points:
            self.points[key] = point
            self._waiting.append(point)
        self._on_arrival(point)
        return key
