"""The named parts of a state or an action, and where each lies in its vector."""

import copy
import keyword
from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sojourn.envs.engine.process import Grid
from sojourn.envs.models.simulator.real import Real, grid_of
from sojourn.envs.support.arguments import unknown
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError

Values: TypeAlias = range | type[IntEnum] | Real
Part: TypeAlias = Values | Sequence[Values] | Sequence[Sequence[Values]]

LARGEST = 2**62
VALUE, SHIFT, SCALE = range(3)  # the rows of `PartLayout.reals`
# Bases look up each value of a coordinate, and a mask has a slot for each choice.
_LEAST_INTERVALS = {"state": 100_000, "action": 10_000}


class Place(NamedTuple):
    first: int
    last: int
    shape: tuple[int, ...]
    is_real: bool


class PartForm(NamedTuple):
    dimensions: int
    is_real: bool


class PartLayout:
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
            place, first = f"{kind}[{name!r}]", len(self.values)
            shape, entries = _entries(place, part)
            self.values += [_checked(place, entry) for entry in entries]
            self.names += [name + "".join(f"[{at}]" for at in index) for index in np.ndindex(shape)]
            kinds = {isinstance(entry, Real) for entry in entries}
            if len(kinds) > 1:
                raise SojournError(f"{place} mixes Real with whole values. Make them two parts.")
            self.places[name] = Place(first, len(self.values), shape, True in kinds)
        if not self.values:
            raise SojournError(f"{kind} has only empty lists. Give it a part.")
        #: Room for the value of each real entry, and its grid. Other entries have a scale of 0.
        self.reals = np.zeros((3, len(self.values)))
        ends = np.zeros((len(self.values), 2), np.int64)
        for axis, each in enumerate(self.values):
            if isinstance(each, Real):
                ends[axis, 1], *self.reals[SHIFT:, axis] = grid_of(each, _LEAST_INTERVALS[kind])
            else:
                ends[axis] = _ends(each)
        self.low, self.high = ends[:, 0].copy(), ends[:, 1].copy()
        places, is_real = self.places.values(), self.reals[SCALE] != 0
        #: Where each part starts and the last one ends, and then how many rows each has.
        self.edges = np.array(
            [0, *(each.last for each in places), *((*each.shape, 1)[0] for each in places)]
        )
        self.has_reals, scale = bool(is_real.any()), np.where(is_real, self.reals[SCALE], 1)
        is_label = np.array([isinstance(each, type) for each in self.values])
        self.grid = Grid(self.reals[SHIFT], scale, is_real, is_label)

    @property
    def shape(self) -> tuple[tuple[str, PartForm], ...]:
        """What compiled code depends on. The sizes are not among that."""
        return tuple(
            (name, PartForm(len(at.shape), at.is_real)) for name, at in self.places.items()
        )

    def vector(self, given: Mapping[str, Any]) -> Ints:
        """The lowest values, but for the parts given. One value fills a whole list."""
        if not isinstance(given, Mapping):
            raise SojournError(f"start must be a dict from names of parts, not {given!r}.")
        parts = Parts(self, vector := self.low.copy())
        for name, value in given.items():
            setattr(parts, name, value)
        settle(parts)
        if fault := self.fault(vector):
            raise SojournError(f"start has {fault}.")
        return vector

    def fault(self, vector: Ints) -> str | None:
        for axis in np.flatnonzero((vector < self.low) | (vector > self.high)).tolist():
            value, low, high = (
                self.value_label(axis, at[axis], named=False)
                for at in (vector, self.low, self.high)
            )
            return f"{self.names[axis]} = {value}, which is outside its range, {low} to {high}"
        return None

    def value_label(self, axis: int, value: int, named: bool = True) -> str:
        values = self.values[axis]
        if isinstance(values, Real):
            return f"{(value + self.reals[SHIFT, axis]) / self.reals[SCALE, axis]:.12g}"
        if named and isinstance(values, type) and self.low[axis] <= value <= self.high[axis]:
            return values(value).name
        return str(value)

    def label(self, vector: Sequence[int]) -> str:
        words = np.array([self.value_label(axis, int(value)) for axis, value in enumerate(vector)])
        return ", ".join(
            f"{name}={words[first:last].reshape(shape).tolist()}".replace("'", "")
            for name, (first, last, shape, _) in self.places.items()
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

    __slots__ = ("__layout", "__reals", "__vector")
    __layout: PartLayout
    __vector: Ints
    __reals: Floats  # until `settle`, the vector does not follow them

    def __init__(self, layout: PartLayout, vector: Ints, reals: Floats | None = None) -> None:
        if reals is None and layout.has_reals:
            reals = layout.grid.to_values(vector)
        object.__setattr__(self, "_Parts__reals", reals)
        object.__setattr__(self, "_Parts__layout", layout)
        object.__setattr__(self, "_Parts__vector", vector)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        first, last, shape, is_real = self.__place(name)
        if is_real:
            return self.__reals[first:last].reshape(shape) if shape else float(self.__reals[first])
        if shape:
            return _WholeNumbers.of(
                self.__vector[first:last].reshape(shape), f"{self.__layout.kind}.{name}"
            )
        value, values = int(self.__vector[first]), self.__layout.values[first]
        inside = self.__layout.low[first] <= value <= self.__layout.high[first]
        return values(value) if inside and isinstance(values, type) else value

    def __setattr__(self, name: str, value: Any) -> None:
        first, last, shape, is_real = self.__place(name)
        entries = self.__reals if is_real else self.__vector
        if isinstance(value, int) and not shape:
            entries[first] = value
            return
        numbers = np.asarray(value, np.float64) if np.ndim(value) else np.float64(float(value))
        fits = numbers.shape in ((), shape, (last - first,))
        if not fits or not (is_real or (numbers == np.rint(numbers)).all()):
            kind = "number" if is_real else "whole number"
            wanted = f"{' by '.join(map(str, shape))} {kind}s" if shape else f"a {kind}"
            raise SojournError(f"{self.__layout.kind}.{name} must be {wanted}, not {value!r}.")
        entries[first:last] = numbers.ravel()

    def __getitem__(self, key: str | int) -> Any:
        return getattr(self, key) if isinstance(key, str) else tuple(self)[key]

    __setitem__ = __setattr__

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self.__layout.places)

    def __reduce__(self) -> tuple[Any, ...]:
        return Parts, (self.__layout, self.__vector.copy(), copy.copy(self.__reals))

    def __repr__(self) -> str:
        return self.__layout.label(self.__vector.tolist())

    def __place(self, name: str) -> Place:
        if name not in self.__layout.places:
            raise unknown(f"part of the {self.__layout.kind}", name, self.__layout.places)
        return self.__layout.places[name]


def settle(parts: Any) -> None:
    """Round the real parts to their grids, in the vector that `parts` was made on."""
    layout, vector, reals = parts._Parts__layout, parts._Parts__vector, parts._Parts__reals  # noqa: SLF001
    if layout.has_reals:
        points = np.rint(reals * layout.reals[SCALE] - layout.reals[SHIFT])
        for axis in np.flatnonzero(~(np.abs(points) < LARGEST)):
            raise SojournError(f"{layout.names[axis]} = {reals[axis]}, which is outside its range.")
        vector[layout.grid.is_real] = points[layout.grid.is_real]


class RebindingParts(Parts):
    """As on a plain object, assigning a list leaves alone the array that was read before."""

    def __init__(self, layout: PartLayout, vector: Ints) -> None:
        super().__init__(layout, vector)
        vars(self).update({name: self._copy_of(name) for name in layout.places})

    def __setattr__(self, name: str, value: Any) -> None:
        if value is not vars(self).get(name):  # it is the same array after +=
            super().__setattr__(name, value)
            vars(self)[name] = self._copy_of(name)

    __setitem__ = __setattr__

    def _copy_of(self, name: str) -> Any:
        return copy.copy(super().__getattr__(name))


def _entries(place: str, part: Any) -> tuple[tuple[int, ...], list[Any]]:
    """The shape of a part, and what it declares, row after row."""
    if not isinstance(part, list | tuple):
        return (), [part]
    lengths = {len(row) if isinstance(row, list | tuple) else -1 for row in part}
    if lengths <= {-1}:
        return (len(part),), list(part)
    if len(lengths) > 1:
        raise SojournError(f"The rows of {place} must be lists of one length.")
    return (len(part), *lengths), [entry for row in part for entry in row]


def _checked(place: str, values: Any) -> Values:
    if isinstance(values, Real):
        return values
    if isinstance(values, range) and values.step == 1 and values.stop > values.start:
        if values.stop - values.start > LARGEST or max(-values.start, values.stop) > LARGEST:
            raise SojournError(
                f"{place} reaches past 2**62, the most that a part holds. Narrow it."
            )
        return values
    if isinstance(values, type) and issubclass(values, IntEnum) and len(values):
        low, high = _ends(values)
        if high - low + 1 == len(values):
            return values
    raise SojournError(
        f"{place} must be a range with step 1, an IntEnum whose values have no gap, a Real, or a "
        f"list or a list of lists of those, not {values!r}."
    )


def _ends(values: range | type[IntEnum]) -> tuple[int, int]:
    return (values[0], values[-1]) if isinstance(values, range) else (min(values), max(values))
