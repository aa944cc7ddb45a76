"""Fewer scenarios than a model's own, or more, for a stretch of work.

Actions share their scenarios, so a few of them rank actions well. An equation needs the
expectation itself, but of only one action.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

COARSE, USUAL, FINE = 1 / 4, 1.0, 8.0
_FEWEST, _MOST = 4, 256  # a change stops at these
_factor = ContextVar("scenario_factor", default=USUAL)


@contextmanager
def scenario_factor(factor: float) -> Iterator[None]:
    """It holds for the kernels that are asked for in the block, for as long as those live."""
    token = _factor.set(factor)
    try:
        yield
    finally:
        _factor.reset(token)


def scenarios_in_place_of(usual: int) -> int:
    return min(max(int(usual * _factor.get()), min(usual, _FEWEST)), max(usual, _MOST))


def room_for(outcomes: int) -> int:
    """From the most that are listed with the usual scenarios."""
    return int(outcomes * max(_factor.get(), 1))
