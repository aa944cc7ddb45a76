"""A limit on simulation, in seconds or in steps."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from sojourn.envs.engine.stopwatch import time_limit

_OVERDUE = 1.04
_GRACE = 2.0  # work that paces itself is cut short only after so many times its seconds


class OverdueError(Exception):
    """Leaves a simulation that could not finish."""


class Budget:
    """It ends at the first limit that is met. With `steps` alone, a seed fixes the result.

    Args:
        clock: Gives the seconds, such as those of a `Stopwatch`, which leaves out compiling.
    """

    def __init__(
        self,
        seconds: float | None = None,
        steps: float | None = None,
        clock: Callable[[], float] | None = None,
    ) -> None:
        assert seconds or steps
        self.seconds, self.steps = seconds or 0.0, steps or 0.0
        self._clock = clock or time.perf_counter
        self._whole: Budget | None = None
        #: Told of each further share that is spent.
        self.on_progress: Callable[[float], None] | None = None
        self._told = 0.0
        self._origin, self.taken = self._clock(), 0.0

    @property
    def spent(self) -> float:
        """The share that is used."""
        by_clock = (self._clock() - self._origin) / self.seconds if self.seconds else 0.0
        return max(by_clock, self.taken / self.steps if self.steps else 0.0)

    @property
    def is_overdue(self) -> bool:
        return self.spent > _OVERDUE

    def portion(self, share: float) -> "Budget":
        """A share of what is left."""
        share *= 1 - self.spent
        share = max(share, 1e-9)
        portion = Budget(share * self.seconds, share * self.steps, self._clock)
        portion._whole = self
        return portion

    def again(self) -> "Budget":
        """As much as this was, from now on."""
        return Budget(self.seconds, self.steps, self._clock)

    def enforced(self) -> AbstractContextManager[object]:
        """`check_time` raises in the block if a step takes far longer than was foreseen."""
        return time_limit(_GRACE * self.seconds or None)

    def count(self, steps: float) -> None:
        self.taken += steps
        if self._whole:
            self._whole.count(steps)
        if self.on_progress:
            before, self._told = self._told, min(self.spent, 1.0)
            self.on_progress(self._told - before)

    def charge(self, steps: float) -> None:
        """Count them, and raise `OverdueError` if that is well past the limit."""
        self.count(steps)
        if self.is_overdue:
            raise OverdueError


@contextmanager
def budget_of(seconds: float, steps: int | None = None) -> Iterator[Budget]:
    """So many steps, or else so many seconds, which leave out compiling and are enforced."""
    with time_limit(None if steps else _OVERDUE * seconds) as watch:
        yield Budget(None if steps else seconds, steps, lambda: watch.seconds)
