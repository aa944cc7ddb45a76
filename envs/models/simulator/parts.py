"""The named parts of a state or an action, and where each lies in its vector."""

import copy
import keyword
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sojourn.envs.engine.process import MAX_COORDINATE, Grid
from sojourn.envs.support.arguments import check_number, check_positive, unknown
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError

LARGEST = 2**62
# Bases look up each value of a coordinate, and a mask has a slot for each choice.
_LEAST_INTERVALS = {"state": 100_000, "action": 10_000}


@dataclass(frozen=True)
class Real:
    """A part of a `Simulator` that the step, observations and policies see as a float.

    Args:
        low: Its least value.
        high: Its greatest.
        step: After each step it is rounded to `low` plus a multiple of this. By default that is at
            most a 100,000th of the range for a state, and a 10,000th for an action.
    """

    low: float
    high: float
    step: float | None = None

    def __post_init__(self) -> None:
        low, high = (
            check_number(f"{end} of Real", getattr(self, end), None) for end in ("low", "high")
        )
        if not 0 < high - low < math.inf:
            raise SojournError(f"low must be below high in {self}, and the range finite.")
        if self.step is not None:
            count = (high - low) / check_positive("step of Real", self.step)
            if count > MAX_COORDINATE or abs(count - round(count)) > 1e-9 * count:
                raise SojournError(
                    f"The step of {self} must go into its range a whole number of times."
                )


Values: TypeAlias = range | type[IntEnum] | Real
Part: TypeAlias = Values | Sequence[Values] | Sequence[Sequence[Values]]


class Place(NamedTuple):
    first: int
    last: int
    shape: tuple[int, ...]
    is_real: bool


class PartLayout:
    """Parts end to end, in the order declared. With `is_bare`, the only one has no name."""

    def __init__(self, kind: str, parts: Mapping[str, Part], is_bare: bool = False) -> None:
        if not (isinstance(parts, Mapping) and parts):
            raise SojournError(
                f'{kind} must be a dict of named parts, such as {{"stock": range(10)}}, '
                f"not {parts!r}."
            )
        self.kind, self.is_bare = kind, is_bare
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
        axes = [_axis(each, _LEAST_INTERVALS[kind]) for each in self.values]
        self.low, self.high, shift, scale = (np.array(each) for each in zip(*axes, strict=True))
        is_real = np.array([isinstance(each, Real) for each in self.values])
        is_label = np.array([isinstance(each, type) for each in self.values])
        self.grid, self.has_reals = Grid(shift, scale, is_real, is_label), bool(is_real.any())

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
            return f"{(value + self.grid.shift[axis]) / self.grid.scale[axis]:.12g}"
        if named and isinstance(values, type) and self.low[axis] <= value <= self.high[axis]:
            return values(value).name
        return str(value)

    def label(self, vector: Sequence[int] | Ints) -> str:
        words = np.array([self.value_label(axis, int(value)) for axis, value in enumerate(vector)])
        text = ", ".join(
            f"{name}={words[first:last].reshape(shape).tolist()}".replace("'", "")
            for name, (first, last, shape, _) in self.places.items()
        )
        return text.partition("=")[2] if self.is_bare else text


class _WholeNumbers(np.ndarray):
    """A view of a list part. NumPy would cut a real number that is stored in it."""

    part: str  # its name, which a copy does not inherit

    def __array_finalize__(self, source: Any) -> None:
        self.part = getattr(source, "part", "") if np.may_share_memory(self, source) else ""

    def __array_wrap__(self, result: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return result if result.ndim else result[()]

    def __setitem__(self, key: Any, value: Any) -> None:
        if self.part and not isinstance(value, int | np.integer):
            numbers = np.asarray(value, np.float64)
            if (numbers != np.rint(numbers)).any():
                raise SojournError(f"{self.part} must be whole numbers, but is given {value}.")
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
            view = self.__vector[first:last].reshape(shape).view(_WholeNumbers)
            view.part = f"{self.__layout.kind}.{name}"
            return view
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
        return self.__layout.label(self.__vector)

    def __place(self, name: str) -> Place:
        if name not in self.__layout.places:
            raise unknown(f"part of the {self.__layout.kind}", name, self.__layout.places)
        return self.__layout.places[name]


def settle(parts: Any) -> None:
    """Round the real parts to their grids, in the vector that `parts` was made on."""
    layout, vector, reals = parts._Parts__layout, parts._Parts__vector, parts._Parts__reals  # noqa: SLF001
    if layout.has_reals:
        points = layout.grid.to_numbers(reals)
        for axis in np.flatnonzero(~(np.abs(points) < LARGEST)):
            raise SojournError(f"{layout.names[axis]} = {reals[axis]}, which is outside its range.")
        vector[layout.grid.is_real] = points[layout.grid.is_real]


class RebindingParts(Parts):
    """As on a plain object, assigning a list leaves alone the array that was read before."""

    def __getattr__(self, name: str) -> Any:
        value = vars(self)[name] = copy.copy(super().__getattr__(name))
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        if value is not vars(self).get(name):  # it is the same array after +=
            super().__setattr__(name, value)
            vars(self).pop(name, None)

    __setitem__ = __setattr__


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
    if isinstance(values, type) and issubclass(values, IntEnum):
        numbers = sorted(values)
        if numbers and numbers[-1] - numbers[0] + 1 == len(numbers):
            return values
    raise SojournError(
        f"{place} must be a range with step 1, an IntEnum whose values have no gap, a Real, or a "
        f"list or a list of lists of those, not {values!r}."
    )


def _axis(values: Values, least_intervals: int) -> tuple[int, int, float, float]:
    """The first and the last point, a shift and a scale: point k is (k + shift) / scale.

    A real unit is a round decimal if it can be, so that 0 and 0.3 are points, to the last bit.
    """
    if isinstance(values, range):
        return values[0], values[-1], 0.0, 1.0
    if not isinstance(values, Real):
        return int(min(values)), int(max(values)), 0.0, 1.0
    low, high = (Fraction(repr(float(end))) for end in (values.low, values.high))
    count = least_intervals
    if values.step is not None:
        count = round((high - low) / Fraction(float(values.step)))
    else:
        power = Fraction(10) ** math.floor(math.log10((high - low) / count))
        counts = ((high - low) / (digit * power) for digit in (5, 2, 1))
        count = next((int(each) for each in counts if each >= count and each % 1 == 0), count)
    return 0, count, float(low * count / (high - low)), float(count / (high - low))
