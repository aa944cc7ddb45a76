"""Real draws that can be listed, since they are only shifted, scaled, compared and rounded.

Such a draw has no value while it is listed, but only an interval of quantiles. A comparison or a
rounding picks a piece of the interval, and goes on with a number that stands for all of that piece.
"""

import math
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import ir

from sojourn.envs.engine.branching import TAIL
from sojourn.envs.engine.jit import by_types, inline, inline_allocating, kernel
from sojourn.envs.models.simulator import laws, tape
from sojourn.envs.models.simulator.editing import Editor, operation
from sojourn.envs.models.simulator.methods import draw_reals, entry
from sojourn.envs.models.simulator.tape import FIRST, LATER, LOWER, NEXT, REPLAY, UPPER, VALUE, Rng

_COMPARISONS = (operator.lt, operator.le, operator.gt, operator.ge)
_AFFINE = (operator.add, operator.sub, operator.mul, operator.truediv)
_KEEPING = ("draw", "copy", "affine", "limit")  # the uses whose result is open too
_LIMITS = (min, max, np.minimum, np.maximum)
#: What each adds to a number before it goes to the whole one below, or above.
_ROUNDINGS = dict.fromkeys((round, np.round, np.rint), 0.5)
_ROUNDINGS |= dict.fromkeys((int, math.floor, math.ceil, np.floor, np.ceil), 0.0)


class Opener(Editor):
    """With `is_narrow`, only uniform draws that are compared stay open."""

    def __init__(self, function: Any, kinds: Mapping[str, Any], is_narrow: bool) -> None:
        super().__init__(function)
        self._kinds, self._is_narrow = kinds, is_narrow
        self._open: set[str] = set()
        while reached := self._reached() - self._open:
            self._open |= reached
        while closed := self._closed() & self._open:
            self._open -= closed

    def _reached(self) -> set[str]:
        """The variables that may be given an open draw."""
        return {
            name
            for name, values in self._definitions.items()
            if any(self._use(each) in _KEEPING for each in values)
        }

    def _closed(self) -> set[str]:
        """The variables that are not always an open draw, or whose value is needed."""
        closed = set()
        for statement in self._statements():
            is_assignment = isinstance(statement, ir.Assign)
            value = statement.value if is_assignment else statement
            target = statement.target.name if is_assignment else ""
            use, operands = self._use(value), {each.name for each in _operands(value)}
            if use not in _KEEPING or (use == "copy" and not operands <= self._open):
                closed.add(target)
            if use is None or (use in _KEEPING and target not in self._open):
                closed |= operands
        return closed

    def _use(self, value: Any) -> str | None:
        """What an expression does with an open draw, if that can be listed."""
        if isinstance(value, ir.Var) or operation(value) == "phi":
            is_copy = any(each.name in self._open for each in _operands(value))
            return "copy" if is_copy else None
        function, operands = self._applied(value)
        kinds = [self._kinds[each.name] for each in operands if each.name not in self._open]
        if function is draw_reals:
            law, size = self._origin(operands[1]).value, self._kinds[operands[-1].name]
            is_plain = all(_is_number(self._kinds[each.name]) for each in operands[1:-1])
            is_flat = isinstance(size, types.NoneType | types.Integer)
            has_cdf = law == laws.UNIFORM if self._is_narrow else law < laws.GAMMA
            return "draw" if is_plain and is_flat and has_cdf else None
        if len(kinds) != len(operands) - 1:
            return None
        draw = next(each for each in operands if each.name in self._open)
        if not _is_number(self._kinds[draw.name]):
            is_flat = all(getattr(each, "ndim", 1) == 1 for each in kinds)
            return "comparison" if function in _COMPARISONS and is_flat else None
        if not all(map(_is_number, kinds)) or (self._is_narrow and function not in _COMPARISONS):
            return None
        if function in _COMPARISONS:
            return "comparison"
        if function in _AFFINE and (function is not operator.truediv or draw is operands[0]):
            return "affine"
        if function in _LIMITS and len(kinds) == 1:
            return "limit"
        return "rounding" if function in tuple(_ROUNDINGS) and not kinds else None

    def _applied(self, value: Any) -> tuple[Any, list[Any]]:
        if operation(value) in ("binop", "inplace_binop"):
            return value.fn if value.op == "binop" else value.immutable_fn, [value.lhs, value.rhs]
        if operation(value) == "call" and not (value.kws or value.vararg):
            return self._global(value.func), list(value.args)
        return None, []

    def _rewritten(self, statement: Any) -> Any:
        value: Any = statement.value if isinstance(statement, ir.Assign) else None
        use, (function, operands) = self._use(value), self._applied(value)
        if use == "draw" and statement.target.name in self._open:
            statement.value = self._call(_open, *operands)
        if use in (None, "draw", "copy"):
            return statement
        at = [each.name in self._open for each in operands].index(True)
        draw, other = operands[at], operands[at - 1]

        def applied_to(stand_in: Any) -> Any:
            given = [*operands[:at], self._emit(stand_in), *operands[at + 1 :]]
            if value.op == "call":
                return ir.Expr.call(value.func, given, (), self._loc)
            return ir.Expr.binop(function, *given, self._loc)

        if use == "comparison":
            statement.value = applied_to(self._call(_beside, draw, other))
        elif use == "rounding":
            statement.value = applied_to(self._call(_rounded, draw, _ROUNDINGS[function]))
        elif use == "limit":
            side = self._result(_beside, draw, other)
            statement.value = self._call(_limited, draw, side, self._emit(applied_to(side)))
        else:
            shift, scale = (ir.Expr.getattr(draw, name, self._loc) for name in ("shift", "scale"))
            if function in (operator.mul, operator.truediv):
                scale = applied_to(scale)
            elif function is operator.sub and at:
                scale = ir.Expr.unary(operator.neg, self._emit(scale), self._loc)
            statement.value = self._call(_moved, draw, *map(self._emit, (applied_to(shift), scale)))
        return statement


def _operands(value: Any) -> list[Any]:
    return [value] if isinstance(value, ir.Var) else getattr(value, "list_vars", list)()


def _is_number(kind: Any) -> bool:
    return isinstance(kind, types.Integer | types.Float | types.Boolean)


class Open(NamedTuple):
    """`shift + scale * X`, where X has a law in its standard form."""

    rng: Rng
    law: int
    shape: float
    row: int  # of the tape's frames, with the interval of the quantile of X
    shift: Any  # an array if the draw has a size, whose entries take the rows that follow
    scale: float  # 0 unless it is being listed


@inline_allocating
def _open(rng: Rng, law: int, one: Any, other: Any, third: Any, size: Any) -> Any:
    if rng.words[tape.MODE] != tape.LIST:
        return Open(rng, law, 0.0, 0, draw_reals(rng, law, one, other, third, size), 0.0)
    shift, scale, shape = laws.standard_form(law, float(one), float(other), float(third))
    shifts, count = _repeated(shift, size)
    return Open(rng, law, shape, tape.open_intervals(rng, count), shifts, scale)


@by_types
def _repeated(shift: float, size: Any) -> Any:
    if isinstance(size, types.NoneType):
        return lambda shift, size: (shift, 1)
    return lambda shift, size: (np.full(size, shift), size)


@inline_allocating
def _moved(draw: Open, shift: float, scale: float) -> Open:
    return Open(draw.rng, draw.law, draw.shape, draw.row, shift, scale)


@inline_allocating
def _limited(draw: Open, side: float, kept: float) -> Open:
    return draw if kept == side else _moved(draw, kept, 0.0)


@by_types
def _beside(draw: Any, level: Any) -> Any:
    """The draw's value, or else an infinity on the same side of a level."""

    def many(draw: Any, level: Any) -> Any:
        if draw.scale == 0.0:
            return draw.shift
        sides = np.empty(len(draw.shift))
        for at in range(len(sides)):
            one = Open(draw.rng, draw.law, draw.shape, draw.row + at, draw.shift[at], draw.scale)
            sides[at] = _side(one, float(entry(level, at, len(sides))))
        return sides

    if isinstance(draw.types[Open._fields.index("shift")], types.Array):
        return many
    return lambda draw, level: _side(draw, float(level))


@inline
def _side(draw: Open, level: float) -> float:
    if draw.scale == 0.0:
        return float(draw.shift)
    rng, share = draw.rng, laws.cdf(draw.law, draw.shape, (level - draw.shift) / draw.scale)
    lower, upper = rng.frames[draw.row, LOWER], rng.frames[draw.row, UPPER]
    is_below = share >= upper
    if lower < share < upper:
        depth, phase = tape.enter(rng)
        if phase == FIRST:
            tape.take(rng, depth, 1.0, (share - lower) / (upper - lower), 1.0)
        elif phase == NEXT:
            tape.take(rng, depth, 0.0, (upper - share) / (upper - lower), 0.0)
        is_below = rng.frames[depth, VALUE] == 1.0
        rng.frames[draw.row, UPPER if is_below else LOWER] = share
    return -math.inf if is_below == (draw.scale > 0.0) else math.inf


@inline
def _rounded(draw: Open, offset: float) -> float:
    """The draw's value, or else the middle of the numbers that are rounded as it is."""
    return float(draw.shift) if draw.scale == 0.0 else _cell(draw, offset)


@kernel
def _cell(draw: Open, offset: float) -> float:
    frames, sign = draw.rng.frames, math.copysign(1.0, draw.scale)
    shift, scale = sign * draw.shift + offset, abs(draw.scale)  # so that it rises with the quantile
    lower, upper = frames[draw.row, LOWER], frames[draw.row, UPPER]
    depth, phase = tape.enter(draw.rng)
    whole, left = frames[depth, VALUE] + (phase == NEXT), frames[depth, LATER]
    if phase == FIRST:
        least = laws.quantile(draw.law, draw.shape, min(lower + TAIL, (lower + upper) / 2))
        whole, left = np.floor(shift + scale * least), 1.0
    bottom = laws.cdf(draw.law, draw.shape, (whole - shift) / scale)
    top = laws.cdf(draw.law, draw.shape, (whole + 1.0 - shift) / scale)
    if phase != REPLAY:
        later = min((upper - top) / (upper - lower), left) if upper - top > TAIL else 0.0
        tape.take(draw.rng, depth, whole, left - later, later)
    frames[draw.row, LOWER], frames[draw.row, UPPER] = max(lower, bottom), min(upper, top)
    return float(sign * (whole + 0.5 - offset))
