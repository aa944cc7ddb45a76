"""A continuous draw that has no value yet. Comparing or rounding it splits its interval."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sojourn.envs.engine.branching import laws
from sojourn.envs.engine.branching.path import PROBES, Path, Pin, used_as_real

_NUMBERS = (int, float, np.number, np.bool_)
_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal)
#: These work on arrays of objects, through the methods of `Undecided`.
_SYMBOLIC = {
    *_COMPARISONS,
    *(np.add, np.subtract, np.multiply, np.divide, np.negative, np.absolute, np.floor_divide),
    *(np.minimum, np.maximum, np.floor, np.ceil, np.trunc, np.rint, np.equal, np.not_equal),
}


class Draw:
    """One random number, which is known to lie between `low` and `high`."""

    __slots__ = ("high", "law", "low", "name", "path", "replacement")

    def __init__(self, path: Path, name: str, law: laws.Law) -> None:
        self.path, self.name, self.law = path, name, law
        self.low, self.high = laws.support(law)
        self.replacement: Undecided | None = None
        path.continuous = name

    def locate(self, cuts: tuple[float, ...]) -> int:
        """How many of the rising `cuts` lie below it."""
        parts, chances = laws.pieces(self.law, self.low, self.high, cuts)
        below, self.low, self.high = parts[self.path.pick(chances)]
        return below

    def is_whole(self, *families: str) -> bool:
        return self.law.family in families and (self.low, self.high) == laws.support(self.law)

    def quantile(self, level: float) -> float:
        return laws.quantile(self.law, self.low, self.high, level)

    def pin(self) -> None:
        path = self.path
        mean, deviation = laws.moments(self.law, self.low, self.high)
        if not path.may_pin or not math.isfinite(mean):
            path.refuse(used_as_real(self.name))
        value = mean
        if len(path.pins) in path.probe:
            value = self.quantile(path.probe[len(path.pins)])
        path.pins.append(Pin(self.name, value, mean, deviation, self.is_whole("expon", "gamma")))
        self.replacement = Undecided(value, {})


def _comparison(compare: Callable[[float, float], bool]) -> Callable[[Undecided, Any], Any]:
    def method(self: Undecided, other: Any) -> Any:
        if isinstance(other, _NUMBERS):
            return compare(self.side_of(float(other)), 0)
        if isinstance(other, Undecided):
            return compare((self - other).side_of(0.0), 0)
        return NotImplemented

    return method


def _on_its_value(operation: Callable[[float, Any], Any]) -> Callable[[Undecided, Any], Any]:
    return lambda self, other: operation(float(self), other)


class Undecided:
    """A constant plus multiples of independent draws."""

    __slots__ = ("_constant", "_terms")

    def __init__(self, constant: float, terms: dict[Draw, float]) -> None:
        self._constant, self._terms = constant, terms

    def mean(self) -> float:
        """Its expectation, given all that the run has found out about it."""
        terms = self._settle().items()
        return self._constant + sum(b * laws.moments(x.law, x.low, x.high)[0] for x, b in terms)

    def is_uniform(self) -> bool:
        return all(draw.law == laws.UNIFORM for draw in self._settle())

    def side_of(self, threshold: float) -> float:
        """A number with the sign of `self - threshold`."""
        terms = self._settle()
        if len(terms) == 1 and math.isfinite(threshold):
            ((draw, slope),) = terms.items()
            return slope if draw.locate(((threshold - self._constant) / slope,)) else -slope
        if not terms or not math.isfinite(threshold):
            return self._constant - threshold
        least, most = self._span(lambda draw: (draw.low, draw.high))
        if not least < threshold < most:
            return 1.0 if threshold <= least else -1.0
        if len(terms) == 2 and self._constant == threshold:
            first, second = terms.items()
            if first[0].is_whole("expon") and second[0].is_whole("expon"):
                return _race(first, second)
        # Trying the ends of the draws would not show a band between two thresholds.
        least, most = self._span(lambda draw: [draw.quantile(level) for level in PROBES])
        if least < threshold < most:
            draw = next(iter(terms))
            draw.path.refuse(used_as_real(draw.name))
        return float(self) - threshold

    def _span(self, ends_of: Callable[[Draw], Sequence[float]]) -> tuple[float, float]:
        ends = [sorted(b * end for end in ends_of(x)) for x, b in self._terms.items()]
        least, most = (self._constant + sum(end) for end in zip(*ends, strict=True))
        return least, most

    def _settle(self) -> dict[Draw, float]:
        for draw, slope in self._terms.items():
            if draw.replacement is not None:
                rest = {other: b for other, b in self._terms.items() if other is not draw}
                whole = Undecided(self._constant, rest) + draw.replacement * slope
                self._constant, self._terms = whole._constant, whole._terms  # noqa: SLF001
                return self._settle()
        return self._terms

    def _among(self, thresholds: Sequence[float]) -> int:
        """How many of the rising `thresholds` lie below a multiple of one draw."""
        ((draw, slope),) = self._terms.items()
        cuts = tuple([(each - self._constant) / slope for each in thresholds])
        return draw.locate(cuts) if slope > 0 else len(cuts) - draw.locate(cuts[::-1])

    def __float__(self) -> float:
        while terms := self._settle():
            next(iter(terms)).pin()
        return float(self._constant)

    def __floor__(self) -> int:
        if len(self._settle()) != 1:
            return math.floor(float(self))
        ((draw, slope),) = self._terms.items()
        likely = [min(max(end, draw.low), draw.high) for end in laws.likely_range(draw.law)]
        low, high = sorted(self._constant + slope * end for end in likely)
        draw.path.require_room(high - low)
        return math.floor(low) + self._among(range(math.floor(low) + 1, math.ceil(high)))

    def __ceil__(self) -> int:
        return -math.floor(-self)

    def __int__(self) -> int:
        return math.floor(self) if self >= 0 else math.ceil(self)

    __trunc__ = __int__

    def __round__(self, digits: int | None = None) -> float:
        if digits is None:
            return math.floor(self + 0.5)
        return round(math.floor(self * 10.0**digits + 0.5) / 10.0**digits, digits)

    def rint(self) -> float:
        return round(self, 0)

    def __add__(self, other: Any) -> Undecided:
        if isinstance(other, _NUMBERS):
            return Undecided(self._constant + float(other), self._terms)
        if not isinstance(other, Undecided):
            return NotImplemented
        terms = dict(self._terms)
        for draw, slope in other._terms.items():
            before = terms.pop(draw, 0.0)
            if abs(before + slope) > 1e-14 * abs(slope):  # or else they cancel, but for rounding
                terms[draw] = before + slope
        return Undecided(self._constant + other._constant, terms)

    def __mul__(self, other: Any) -> Undecided:
        if not isinstance(other, (*_NUMBERS, Undecided)):
            return NotImplemented
        factor = float(other)
        terms = {draw: slope * factor for draw, slope in self._terms.items() if factor}
        return Undecided(self._constant * factor, terms)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Undecided:
        return self * -1.0

    def __sub__(self, other: Any) -> Any:
        return self + other * -1.0

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * (1.0 / other)

    def __floordiv__(self, other: Any) -> float:
        return float(math.floor(self / other))

    def __abs__(self) -> Undecided:
        return self if self >= 0 else -self

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, (*_NUMBERS, Undecided)):
            return NotImplemented
        difference = self - other
        return not difference._settle() and not difference._constant

    def __bool__(self) -> bool:
        return self != 0

    def __hash__(self) -> int:
        return hash(float(self))

    __lt__, __le__ = _comparison(operator.lt), _comparison(operator.le)
    __gt__, __ge__ = _comparison(operator.gt), _comparison(operator.ge)
    __pow__, __mod__ = _on_its_value(operator.pow), _on_its_value(operator.mod)
    __rpow__ = _on_its_value(lambda value, other: other**value)
    __rtruediv__ = _on_its_value(lambda value, other: other / value)

    def __format__(self, form: str) -> str:
        return format(self.mean(), form)

    def __deepcopy__(self, memo: dict[int, Any]) -> Undecided:
        return self

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        other = inputs[0] if inputs[-1] is self else inputs[-1]
        is_row = isinstance(other, np.ndarray) and other.ndim == 1 and other.dtype.kind == "f"
        if ufunc in _COMPARISONS and is_row and len(other) and len(self._settle()) == 1:
            # One split at all thresholds, as for a row of cumulative probabilities.
            cuts = sorted(other.tolist())
            below = self._among(cuts)
            sides = np.where(other <= cuts[below - 1], 1, -1) if below else np.full(len(cuts), -1)
            return ufunc(sides, 0) if inputs[0] is self else ufunc(0, sides)
        is_symbolic = (ufunc in _SYMBOLIC or ufunc.__name__ == "clip") and "out" not in options
        plain = [
            (np.array(each, object) if is_symbolic else float(each))
            if isinstance(each, Undecided)
            else each
            for each in inputs
        ]
        result = getattr(ufunc, method)(*plain, **options)
        return np.float64(result) if type(result) in (int, float) else result


def _race(first: tuple[Draw, float], second: tuple[Draw, float]) -> float:
    """The sign of a difference of two exponential times.

    The earlier is exponential at the sum of the rates, and the later starts afresh from then.
    """
    rates = 1 / abs(first[1]), 1 / abs(second[1])
    path, total = first[0].path, sum(rates)
    if path.pick([rate / total for rate in rates]):
        first, second = second, first
    earliest, rest = (Draw(path, first[0].name, laws.EXPONENTIAL) for _ in range(2))
    first[0].replacement = Undecided(0.0, {earliest: 1 / (total * abs(first[1]))})
    second[0].replacement = Undecided(0.0, {earliest: 1 / (total * abs(second[1])), rest: 1.0})
    return second[1]


def expected(value: Any) -> float:
    """A number, or the mean of one that is undecided. Call it at the end of the run."""
    return value.mean() if isinstance(value, Undecided) else float(value)
