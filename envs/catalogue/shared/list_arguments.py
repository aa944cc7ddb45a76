"""Checks of arguments that hold one entry per class, line or speed."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from sojourn.envs.support.errors import SojournError

T = TypeVar("T")
MAX_ENTRIES = 200


def check_list(name: str, value: Any, check: Callable[..., T], *limits: float) -> list[T]:
    """The entries of a list, each through `check`. A bare number is a list of one."""
    entries = _entries(value)
    if not 1 <= len(entries) <= MAX_ENTRIES:
        raise SojournError(f"{name} must hold 1 to {MAX_ENTRIES} entries, not {len(entries)}.")
    return [check(f"Each entry of {name}", entry, *limits) for entry in entries]


def check_each(
    name: str, value: Any, count: int, per: str, check: Callable[..., T], *limits: float
) -> list[T]:
    """`count` checked entries. A bare number stands for all of them."""
    entries = _entries(value)
    if len(entries) == 1:
        return [check(name, entries[0], *limits)] * count
    if len(entries) != count:
        raise SojournError(f"{name} must be one value or {count}, one per {per}, not {value!r}.")
    return check_list(name, entries, check, *limits)


def _entries(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else [value]
