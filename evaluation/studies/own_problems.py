"""The user's own problems in a study. The call gives the code, and the file only a name for it."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

from sojourn.envs.support.errors import SojournError
from sojourn.evaluation.comparison import own_code
from sojourn.evaluation.comparison.opening import is_own_code
from sojourn.evaluation.comparison.own_code import Maker

Given: TypeAlias = str | Maker
OwnProblemsLike: TypeAlias = Mapping[str, Given] | Iterable[Given] | Given


class _Offer(NamedTuple):
    name: str
    origin: tuple[str, str]  # its module and its name there, as in fleet.py:Fleet
    maker: Maker


class OwnProblems:
    def __init__(self, given: OwnProblemsLike = ()) -> None:
        self._offers: dict[str, _Offer] = {}
        self._used: set[str] = set()
        for offer in _offers(given):
            if self._offers.setdefault(offer.name, offer) is not offer:
                raise SojournError(
                    f"Two of your problems are called {offer.name}. Give each a name, as in "
                    'own_problems={"small": ..., "large": ...}.'
                )

    def find(self, source: str) -> Maker | None:
        """What the call gave for a problem of the file, under its name or as file.py:Class."""
        alike = (each for each in self._offers.values() if each.origin == _origin(source))
        offer = self._offers.get(source) or next(alike, None)
        if offer is None and is_own_code(source):
            raise SojournError(
                f"{source!r} would import a module, which a study file alone may not do. If it is "
                f"yours, name it in the call: --own-problem {source}, or run_study(..., "
                f'own_problems=["{source}"]).'
            )
        if offer is None:
            return None
        self._used.add(offer.name)
        return offer.maker

    def require_all_used(self) -> None:
        for name in (name for name in self._offers if name not in self._used):
            raise SojournError(
                f'It does not name your problem {name}. Add a table with problem = "{name}".'
            )


def _offers(given: OwnProblemsLike) -> Iterator[_Offer]:
    if isinstance(given, Mapping):
        entries = list(given.items())
    else:
        several = isinstance(given, Iterable) and not isinstance(given, str)
        entries = [("", each) for each in (given if several else [given])]  # type: ignore[union-attr]
    for name, entry in entries:
        if isinstance(entry, str):
            if not own_code.names_code(entry):
                raise SojournError(
                    f"{entry!r} names no code. Write fleet.py:Fleet or package.module:Fleet."
                )
            origin, maker = _origin(entry), own_code.load(entry)
        else:
            made = entry if hasattr(entry, "__name__") else type(entry)
            origin, maker = _origin(f"{made.__module__}:{made.__name__}"), entry
        yield _Offer(str(name) or origin[1], origin, maker)


def _origin(name: str) -> tuple[str, str]:
    """A file and the call may be in different folders, so only the last part of a path counts."""
    place, _, member = name.rpartition(":")
    return re.split(r"[./\\]", place.removesuffix(".py"))[-1], member
