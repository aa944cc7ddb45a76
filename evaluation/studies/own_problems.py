"""The user's own problems in a study. The call gives the code, and the file only a name for it."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from sojourn.envs.support.errors import SojournError
from sojourn.evaluation.comparison import own_code
from sojourn.evaluation.comparison.opening import is_own_code
from sojourn.evaluation.comparison.own_code import Maker

Given: TypeAlias = str | Maker
OwnProblemsLike: TypeAlias = Mapping[str, Given] | Iterable[Given | Mapping[str, Given]] | Given


class OwnProblems:
    def __init__(self, given: OwnProblemsLike = ()) -> None:
        self._makers: dict[str, Maker] = {}
        self._names: dict[tuple[str, str], str] = {}  # by origin, as in fleet.py:Fleet
        is_several = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
        for each in given if is_several else [given]:  # type: ignore[union-attr]
            for name, entry in each.items() if isinstance(each, Mapping) else [("", each)]:
                self._add(str(name), entry)
        #: The names that `find` has not been asked for.
        self.unused = set(self._makers)

    def _add(self, name: str, entry: Any) -> None:
        if not isinstance(entry, str):
            made = entry if hasattr(entry, "__name__") else type(entry)
            origin, maker = _origin(f"{made.__module__}:{made.__name__}"), entry
        elif own_code.names_code(entry):
            origin, maker = _origin(entry), own_code.load(entry)
        else:
            raise SojournError(
                f"{entry!r} names no code. Write fleet.py:Fleet or package.module:Fleet."
            )
        if (name := name or origin[1]) in self._makers:
            raise SojournError(
                f"Two of your problems are called {name}. Give each a name, as in --own-problem "
                'small=fleet.py:Fleet, or own_problems={"small": ..., "large": ...}.'
            )
        self._makers[name] = maker
        self._names.setdefault(origin, name)

    def find(self, source: str) -> Maker | None:
        """What the call gave for a problem of the file, under its name or as file.py:Class."""
        name = source if source in self._makers else self._names.get(_origin(source), source)
        if name not in self._makers and is_own_code(source):
            raise SojournError(
                f"{source!r} would import a module, which a study file alone may not do. If it is "
                f"yours, name it in the call: --own-problem {source}, or run_study(..., "
                f'own_problems=["{source}"]).'
            )
        self.unused.discard(name)
        return self._makers.get(name)


def _origin(name: str) -> tuple[str, str]:
    """A file and the call may be in different folders, so only the last part of a path counts."""
    place, _, member = name.rpartition(":")
    return re.split(r"[./\\]", place.removesuffix(".py"))[-1], member
