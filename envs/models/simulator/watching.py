"""Two faults of a step that runs in Python, and that raise no error of their own."""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

from sojourn.envs.models.simulator.rewriting import MOST_TURNS
from sojourn.envs.support.errors import SojournError
from sojourn.envs.support.watch import Watch

T = TypeVar("T")
_TRIES = 3  # another thread may happen to draw meanwhile


class RefusedError(SojournError):
    """Unlike other faults, it is not passed over while the step is being tried."""


def call_to_an_end(files: set[str], function: Callable[..., T], *arguments: Any) -> T:
    """Stop a call that runs too many lines of these files."""
    if not files:
        return function(*arguments)
    left, before = MOST_TURNS, sys.gettrace()

    def count(frame: FrameType, event: str, value: Any) -> Any:
        nonlocal left
        left -= 1
        if left < 0:
            raise RefusedError(f"It has run {MOST_TURNS:,} lines, so a loop seems to be endless.")
        return count

    sys.settrace(lambda frame, *_: count if frame.f_code.co_filename in files else None)
    try:
        return function(*arguments)
    finally:
        sys.settrace(before)


def without_global_draws(run: Callable[[], T]) -> T:
    for _ in range(_TRIES):
        watch, result = Watch(), run()
        if not (used := watch.used()):
            return result
    raise RefusedError(
        f"The step draws from {used[0]} that no seed of Sojourn's reaches. Draw from the rng that "
        "step() is given, and pass it to SciPy as random_state=rng."
    )
