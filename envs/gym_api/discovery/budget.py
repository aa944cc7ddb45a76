"""The limits of a search, and the projection that gives it up long before it reaches them."""

import math
import time
from collections.abc import Collection

import numpy as np

from sojourn.envs.gym_api.discovery.observer import Key
from sojourn.envs.gym_api.discovery.player import Player
from sojourn.envs.gym_api.no_table import TooManyStatesError
from sojourn.envs.support.deadline import check_time, seconds_left

#: The default limits: calls to `step`, and CPU-seconds.
MAX_STEPS, MAX_SECONDS = 3_000_000, 180
LEAST_SAMPLES = 20  # of each state and action, in a table that is estimated
_MOST_VALUES = 10_000  # of one coordinate, unless its space bounds it
_FIRST_LOOK = 0.015  # the share that is spent before a projection is trusted
_TIME_SHARE = 0.8  # of a time limit. The rest is for the tests of the table.


class TooManyDrawsError(TooManyStatesError):
    """The states are few enough for a table that is estimated."""


class Budget:
    """It counts from when it is made.

    Args:
        walked: The states that real steps have come to.
    """

    def __init__(self, player: Player, max_steps: int | None, walked: Collection[Key]) -> None:
        self._player, self._max_steps, self._walked = player, max_steps, walked
        self._began, self._next_look = (player.runs, time.thread_time(), seconds_left()), 0.0

    @property
    def spent(self) -> float:
        """The share of the tightest limit."""
        check_time()
        runs, cpu, left = self._began
        return max(
            (self._player.runs - runs) / (self._max_steps or MAX_STEPS),
            0.0 if self._max_steps else (time.thread_time() - cpu) / MAX_SECONDS,
            0.0 if math.isinf(left) else (1 - seconds_left() / left) / _TIME_SHARE,
        )

    def require_room(self, found: Collection[Key], done: float, pairs: int) -> None:
        """The `pairs` that are expanded or begun make up `done` of the states that are `found`."""
        if (spent := self.spent) < self._next_look:
            return
        self._next_look = 1.125 * spent
        seen, observer = {*found, *self._walked}, self._player.observer
        widths = np.array([len({*column}) for column in zip(*seen, strict=True)], float)
        states = many = float(len(seen))
        is_unbounded = False
        if self._max_steps is None:
            # Capture and recapture, with a margin, as neither the search nor the walk is fair.
            shared, box = len(found) + len(self._walked) - len(seen), math.prod(widths.tolist())
            recaptured = len(found) * len(self._walked) / max(shared, 1)
            few, many = (max(states, min(recaptured * margin, box)) for margin in (0.5, 4))
            states = many if self._player.samples else few
            room = 0 if observer.named else observer.layout.high - observer.layout.low + 1
            is_open = (room > MAX_STEPS / 4) | (widths > room)
            is_unbounded = not observer.named and bool(((widths > _MOST_VALUES) & is_open).any())
        needed, runs = spent * states / done, self._player.runs - self._began[0]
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
