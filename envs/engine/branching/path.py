"""A walk through the tree of a function's draws: depth first, with one run for each leaf."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn, TypeVar

from sojourn.envs.support.errors import SojournError, TooLargeError

T = TypeVar("T")

#: The chance past which an unbounded draw is cut. It goes to the last value that is kept.
TAIL = 1e-12
#: The quantiles at which a draw that is held at its mean is tried, to see that only that matters.
PROBES = (1e-9, 1 - 1e-9)
#: A run that is less likely than TAIL after this many draws is taken to be in a loop, and dropped.
_LOOP_DRAWS = 8
_MOST_DROPPED = 1e-9  # in all; the other runs share it
_MOST_DRAWS = 10_000  # in one run


class ContinuousDrawError(SojournError):
    """A draw is used as a real number, so that its outcomes cannot be listed."""


class TooManyBranchesError(TooLargeError):
    """The draws can fall in more ways than the limit."""


class Pin(NamedTuple):
    """A continuous draw that had to be given one value."""

    name: str
    value: float
    mean: float
    deviation: float
    is_gamma: bool


class _Dropped(BaseException):
    """Not an `Exception`, which the function might catch."""


class Path:
    """The branch taken at each draw of the present run."""

    def __init__(self) -> None:
        #: Whether a draw that is used as a real number takes its mean, rather than being refused.
        self.may_pin = False
        #: The quantile that the k-th pin of each run takes instead, for some k.
        self.probe: dict[int, float] = {}
        self.pins: list[Pin] = []
        self.continuous: str | None = None  # the name of the run's last continuous draw
        self.limit, self._most_draws = 0, math.inf
        self.dropped = 0.0  # the chance of the runs that the last walk gave up
        self._taken: list[int] = []
        self._chances: list[Sequence[float]] = []
        self._depth, self._probability = 0, 1.0
        self._error: SojournError | None = None

    def pick(self, chances: Sequence[float]) -> int:
        """The branch to take, of several whose chances are above 0 and sum to 1."""
        if len(chances) == 1:
            return 0
        depth = self._depth
        if depth == len(self._taken):
            if depth >= self._most_draws or (depth >= _LOOP_DRAWS and self._probability < TAIL):
                raise _Dropped
            self.require_room(self.limit + 1 if depth > _MOST_DRAWS else len(chances))
            self._taken.append(0)
            self._chances.append(chances)
        elif len(chances) != len(self._chances[depth]):
            self._refuse_unrepeatable()
        index = self._taken[depth]
        self._depth += 1
        self._probability *= chances[index]
        return index

    def forget(self) -> None:
        """Start a run with nothing left of the last."""
        self._depth, self._probability, self._error = 0, 1.0, None
        self.pins, self.continuous = [], None

    def require_room(self, count: float) -> None:
        if count > self.limit:
            self.refuse(TooManyBranchesError(f"its draws can fall in over {self.limit:,} ways"))

    def refuse(self, error: SojournError) -> NoReturn:
        """Raise `error`, and again after the run, in case NumPy or the function catches it."""
        self._error = error
        raise error

    def walk(
        self, run: Callable[[], T], limit: int, most_draws: float = math.inf
    ) -> list[tuple[float, T]]:
        """Each leaf and its probability, given that a run makes at most `most_draws` draws."""
        self._most_draws = most_draws
        self.limit, self._taken, self._chances = limit, [], []
        taken, chances = self._taken, self._chances
        leaves: list[tuple[float, T]] = []
        dropped, runs = 0.0, 0
        while True:
            runs += 1
            self.require_room(runs)
            self.forget()
            try:
                result = run()
                leaves.append((self._probability, result))
            except _Dropped:
                dropped += self._probability
                if dropped > _MOST_DROPPED and most_draws == math.inf:
                    self.require_room(math.inf)
            except Exception as error:
                self.blame_draw(error)
                raise
            if self._error is not None:
                raise self._error
            if self._depth < len(taken):
                self._refuse_unrepeatable()
            while taken and taken[-1] + 1 == len(chances[-1]):
                del taken[-1], chances[-1]
            if not taken:
                self.dropped = dropped
                kept = sum(chance for chance, _ in leaves) if dropped else 1.0
                return [(chance / kept, leaf) for chance, leaf in leaves] if dropped else leaves
            taken[-1] += 1

    def blame_draw(self, error: Exception) -> None:
        """Raise the true cause of an error in the run, if that is a draw."""
        if self._error is not None:
            raise self._error from None
        # NumPy's complaints about an array of undecided draws speak of objects.
        about_objects = any(word in str(error) for word in ("Undecided", "'O'", "ufunc", "object"))
        if self.continuous and isinstance(error, TypeError) and about_objects:
            self.refuse(used_as_real(self.continuous))

    def _refuse_unrepeatable(self) -> NoReturn:
        self.refuse(
            SojournError(
                "it makes other draws when it is run again from the same state, so it depends on "
                "something besides its state and its generator"
            )
        )


def used_as_real(name: str) -> ContinuousDrawError:
    return ContinuousDrawError(f"it uses a draw of {name}() as a real number")
