"""The named parts of a state or an action, and where each lies in its vector."""

import copy
import keyword
from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sojourn.envs.engine.process import Grid
from sojourn.envs.support.arguments import unknown
from sojourn.envs.support.arrays import Ints
from sojourn.envs.support.errors import SojournError

Values: TypeAlias = range | type[IntEnum]
Part: TypeAlias = Values | Sequence[Values]


class Place(NamedTuple):
    first: int
    last: int
    is_list: bool


class Layout:
    """Parts end to end, in the order declared."""

    def __init__(self, kind: str, parts: Mapping[str, Part]) -> None:
        if not (isinstance(parts, Mapping) and parts):
            raise SojournError(
                f'{kind} must be a dict of named parts, such as {{"stock": range(10)}}, '
                f"not {parts!r}."
            )
        self.kind = kind
        self.places: dict[str, Place] = {}
        self.values: list[Values] = []
        self.names: list[str] = []
        for name, part in parts.items():
            if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name):
                raise SojournError(f"The part {name!r} of {kind} needs a name that Python allows.")
            is_list, first = isinstance(part, list | tuple), len(self.values)
            entries = part if isinstance(part, list | tuple) else [part]
            self.values += [_checked(f"{kind}[{name!r}]", entry) for entry in entries]
            self.names += [f"{name}[{at}]" for at in range(len(entries))] if is_list else [name]
            self.places[name] = Place(first, len(self.values), is_list)
        if not self.values:
            raise SojournError(f"{kind} has only empty lists. Give it a part.")
        ends = np.array([_ends(each) for each in self.values], np.int64)
        self.low, self.high = ends[:, 0].copy(), ends[:, 1].copy()
        self.edges = np.array([0, *(place.last for place in self.places.values())])
        self.grid = Grid.whole(np.zeros(len(self.values)))
        self.grid.is_label[:] = [isinstance(each, type) for each in self.values]

    @property
    def shape(self) -> tuple[tuple[str, bool], ...]:
        """What compiled code depends on. The sizes are not among that."""
        return tuple((name, place.is_list) for name, place in self.places.items())

    def vector(self, given: Mapping[str, Any]) -> Ints:
        """The lowest values, but for the parts given. One value fills a whole list."""
        if not isinstance(given, Mapping):
            raise SojournError(f"start must be a dict from names of parts, not {given!r}.")
        parts = Parts(self, vector := self.low.copy())
        for name, value in given.items():
            setattr(parts, name, value)
        if fault := self.fault(vector):
            raise SojournError(f"start has {fault}.")
        return vector

    def fault(self, vector: Ints) -> str | None:
        for axis in np.flatnonzero((vector < self.low) | (vector > self.high)):
            span = f"{self.low[axis]} to {self.high[axis]}"
            return f"{self.names[axis]} = {vector[axis]}, which is outside its range, {span}"
        return None

    def value_label(self, axis: int, value: int) -> str:
        values = self.values[axis]
        named = not isinstance(values, range) and self.low[axis] <= value <= self.high[axis]
        return values(value).name if named else str(value)  # type: ignore[operator]

    def label(self, vector: Sequence[int]) -> str:
        words = [self.value_label(axis, int(value)) for axis, value in enumerate(vector)]
        return ", ".join(
            f"{name}=[{', '.join(words[first:last])}]" if is_list else f"{name}={words[first]}"
            for name, (first, last, is_list) in self.places.items()
        )


class _WholeNumbers(np.ndarray):
    """A view of a list part. NumPy would cut a real number that is stored in it."""

    _part: tuple[Ints, str] | None

    @classmethod
    def of(cls, entries: Ints, name: str) -> Ints:
        view = entries.view(cls)
        view._part = entries, name  # noqa: SLF001
        return view

    def __array_finalize__(self, source: Any) -> None:
        self._part = getattr(source, "_part", None)

    def __array_wrap__(self, result: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return result if result.ndim else result[()]

    def __setitem__(self, key: Any, value: Any) -> None:
        is_whole = isinstance(value, int | np.integer)
        if not is_whole and self._part and np.may_share_memory(self, self._part[0]):
            numbers = np.asarray(value, np.float64)
            if (numbers != np.rint(numbers)).any():
                raise SojournError(f"{self._part[1]} must be whole numbers, but is given {value}.")
        super().__setitem__(key, value)


class Parts:
    """What a step that runs in Python gets as its `state`, or as an `action` of several parts."""

    __slots__ = ("__layout", "__vector")
    __layout: Layout
    __vector: Ints

    def __init__(self, layout: Layout, vector: Ints) -> None:
        object.__setattr__(self, "_Parts__layout", layout)
        object.__setattr__(self, "_Parts__vector", vector)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        first, last, is_list = self.__place(name)
        if is_list:
            return _WholeNumbers.of(self.__vector[first:last], f"{self.__layout.kind}.{name}")
        value, values = int(self.__vector[first]), self.__layout.values[first]
        inside = self.__layout.low[first] <= value <= self.__layout.high[first]
        return values(value) if inside and not isinstance(values, range) else value

    def __setattr__(self, name: str, value: Any) -> None:
        first, last, is_list = self.__place(name)
        if isinstance(value, int) and not is_list:
            self.__vector[first] = value
            return
        numbers = np.asarray(value, np.float64) if np.ndim(value) else np.float64(float(value))
        if (numbers != np.rint(numbers)).any() or numbers.shape not in ((), (last - first,)):
            wanted = f"{last - first} whole numbers" if is_list else "a whole number"
            raise SojournError(f"{self.__layout.kind}.{name} must be {wanted}, not {value!r}.")
        self.__vector[first:last] = numbers

    def __getitem__(self, key: str | int) -> Any:
        return getattr(self, key) if isinstance(key, str) else tuple(self)[key]

    __setitem__ = __setattr__

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self.__layout.places)

    def __reduce__(self) -> tuple[Any, ...]:
        return Parts, (self.__layout, self.__vector.copy())

    def __repr__(self) -> str:
        return self.__layout.label(self.__vector.tolist())

    def __place(self, name: str) -> Place:
        if name not in self.__layout.places:
            raise unknown(f"part of the {self.__layout.kind}", name, self.__layout.places)
        return self.__layout.places[name]


class RebindingParts(Parts):
    """As on a plain object, assigning a list leaves alone the array that was read before."""

    def __init__(self, layout: Layout, vector: Ints) -> None:
        super().__init__(layout, vector)
        vars(self).update({name: self._copy_of(name) for name in layout.places})

    def __setattr__(self, name: str, value: Any) -> None:
        if value is not vars(self).get(name):  # it is the same array after +=
            super().__setattr__(name, value)
            vars(self)[name] = self._copy_of(name)

    __setitem__ = __setattr__

    def _copy_of(self, name: str) -> Any:
        return copy.copy(super().__getattr__(name))


def _checked(place: str, values: Any) -> Values:
    if isinstance(values, range) and values.step == 1 and values.stop > values.start:
        return values
    if isinstance(values, type) and issubclass(values, IntEnum) and len(values):
        low, high = _ends(values)
        if high - low + 1 == len(values):
            return values
    raise SojournError(
        f"{place} must be a range with step 1, an IntEnum whose values have no gap, or a list of "
        f"those, not {values!r}."
    )


def _ends(values: Values) -> tuple[int, int]:
    return (values[0], values[-1]) if isinstance(values, range) else (min(values), max(values))
