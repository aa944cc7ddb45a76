"""The breadth-first search of the states that can be reached from the start."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sojourn.envs.engine.branching import TooManyBranchesError
from sojourn.envs.gym_api.discovery.budget import Budget
from sojourn.envs.gym_api.discovery.observer import Key
from sojourn.envs.gym_api.discovery.player import Leaves, Player, Point
from sojourn.envs.gym_api.discovery.sandbox import StepError
from sojourn.envs.support.arrays import Floats
from sojourn.envs.support.deadline import check_time
from sojourn.envs.support.progress import track

MAX_BRANCHES = 100_000  # of one step

CHANCE, REWARD, DURATION, DURATION_CV, TRUNCATED = range(5)


class Row(NamedTuple):
    """The distinct outcomes of one action."""

    keys: tuple[Key | None, ...]
    numbers: Floats


def merged(leaves: Leaves) -> Row:
    chances: dict[tuple[Key | None, float, float, float, bool], float] = {}
    for chance, (point, reward, duration, truncated, cv, _) in leaves:
        outcome = point.key, reward, duration, cv, truncated
        chances[outcome] = chances.get(outcome, 0.0) + chance
    numbers = [(chance, *outcome[1:]) for outcome, chance in chances.items()]
    return Row(tuple([outcome[0] for outcome in chances]), np.array(numbers, float))


class Search:
    """It keeps the first point at which it came to each state.

    Args:
        time_limit: The step from which `truncated` is put down to a time limit, and ignored.
        on_arrival: It is shown every point that is reached.
    """

    def __init__(
        self,
        player: Player,
        max_steps: int | None,
        time_limit: float,
        on_arrival: Callable[[Point], None],
    ) -> None:
        self.player, self.time_limit = player, time_limit
        self.points: dict[Key, Point] = {}
        self.rows: dict[Key, dict[int, Row]] = {}
        self.starts: Counter[Key] = Counter()
        self._max_steps, self._on_arrival = max_steps, on_arrival
        self._waiting: list[Point] = []
        self._pairs, self._done = 0, 0.0  # those that are begun, and how many states they make

    def run(self, starts: Leaves, budget: Budget) -> None:
        def require_room() -> None:
            budget.require_room(self.points, self._done, self._pairs)

        for chance, result in starts:
            self.starts[self._arrive(result.point)] += chance  # type: ignore[assignment]
        self.player.check = require_room
        try:
            with track("Finding the table") as advance:
                for point in self._waiting:
                    self.rows[point.key or ()] = self.expand(point, self._arrive)
                    advance(1)
        finally:
            self.player.check = check_time
        self.player.sandbox.require_constants(thorough=True)

    def expand(self, point: Point, arrive: Callable[[Point], object]) -> dict[int, Row]:
        """The row of each legal action."""
        player, rows = self.player, {}
        player.sandbox.restore(point.snapshot)
        legal, doubtful = player.offered(point)
        for action in legal:
            self._pairs, self._done = self._pairs + 1, self._done + 1 / len(legal)
            leaves = player.outcomes(point, action, max(MAX_BRANCHES, (self._max_steps or 0) // 10))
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
