"""The breadth-first search of the states that can be reached from the start."""

import math
import time
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sojourn.envs.engine.branching import TooManyBranchesError
from sojourn.envs.gym_api.discovery.observer import Key
from sojourn.envs.gym_api.discovery.player import Leaves, Player, Point, StepError
from sojourn.envs.gym_api.no_table import TooManyStatesError
from sojourn.envs.support.arrays import Floats
from sojourn.envs.support.progress import track

#: The default limits of a search: calls to `step`, and CPU-seconds, both as projected.
MAX_STEPS, MAX_SECONDS = 3_000_000, 180
MAX_BRANCHES = 100_000  # of one step
_MOST_VALUES = 10_000  # of one coordinate, unless its space bounds it
#: While most states are still waiting, the projection is far too low, so this share holds.
_SHARE_WHILE_GROWING = 0.15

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

    def run(self, starts: Leaves) -> None:
        for chance, result in starts:
            self.starts[self._arrive(result.point)] += chance  # type: ignore[assignment]
        began, next_look = (self.player.runs, time.thread_time()), 0
        with track("Finding the table") as advance:
            for point in self._waiting:
                self.rows[point.key or ()] = self.expand(point, self._arrive)
                advance(1)
                if self.player.runs >= next_look:
                    next_look = self.player.runs + 5_000 + self.player.runs // 8
                    self._require_room(self.player.runs - began[0], time.thread_time() - began[1])
        self.player.sandbox.require_constants(thorough=True)

    def expand(self, point: Point, arrive: Callable[[Point], object]) -> dict[int, Row]:
        """The row of each legal action."""
        player, rows = self.player, {}
        player.sandbox.restore(point.snapshot)
        legal, doubtful = player.offered(point)
        for action in legal:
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

    def _require_room(self, runs: int, seconds: float) -> None:
        found, done = len(self.points), len(self.rows)
        if found == done:
            return
        limit, widths = self._max_steps or MAX_STEPS, self._widths()
        needed, is_growing = runs * found / done, found > 2 * done
        too_many = needed > limit
        if self._max_steps is None:
            vast = math.prod(widths.values()) * runs > 30 * limit * done
            too_many |= is_growing and vast and needed > _SHARE_WHILE_GROWING * limit
            too_many |= runs > 1_000 and seconds * found / done > MAX_SECONDS
            too_many |= self._is_unbounded(widths)
        if too_many:
            spans = sorted(widths.items(), key=lambda each: -each[1])[:3]
            raise TooManyStatesError(
                f"It has too many states: over {found:,}, at {runs / done:,.0f} calls to step() "
                f"each. So far {', '.join(f'{name} takes {n:,} values' for name, n in spans)}. "
                "Bound or coarsen its observation, pass a higher max_steps to "
                "TransitionTable.from_gymnasium, or write it as a sojourn.envs.Simulator, which "
                "needs no table."
            )

    def _widths(self) -> dict[str, int]:
        observer = self.player.observer
        columns = zip(*self.points, strict=True)
        names = observer.named or [f"observation {name}" for name in observer.layout.names]
        return {name: len({*column}) for name, column in zip(names, columns, strict=True)}

    def _is_unbounded(self, widths: dict[str, int]) -> bool:
        layout = self.player.observer.layout
        if self.player.observer.named:
            return False
        counts, room = np.array([*widths.values()]), layout.high - layout.low + 1
        return bool(((counts > _MOST_VALUES) & ((room > MAX_STEPS / 4) | (counts > room))).any())
