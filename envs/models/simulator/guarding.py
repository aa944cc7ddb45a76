"""Where numba would give another number than Python, mend the code or refuse to compile it."""

import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils, ir
from numba.extending import intrinsic

from sojourn.envs.engine.jit import inline, inline_allocating
from sojourn.envs.models.simulator.editing import Editor, operation

_RANKS = (types.Boolean, types.Integer, types.Float)
_BETWEEN_LISTS = {"add", "eq", "ne", "lt", "le", "gt", "ge"}
_WIDER = (
    "it puts a real number in a list of whole ones, or a number in a list of truth values. Start "
    "the list with 0.0"
)
_LIST = "it repeats, joins or compares lists, which are arrays when compiled"
_KEYS = "it reads the keys of a dict, which is an array of its values when compiled"


class Guard(Editor):
    """`held` has the value in Python of each variable that is an attribute or a global."""

    def __init__(self, function: Any, kinds: Mapping[str, Any], held: Mapping[str, Any]) -> None:
        super().__init__(function)
        self._kinds, self._held = kinds, held

    def _rewritten(self, statement: Any) -> Any:
        if isinstance(statement, ir.SetItem | ir.StaticSetItem):
            self._guard_store(statement.target, statement.value)
        value: Any = statement.value if isinstance(statement, ir.Assign) else None
        if operation(value) in ("binop", "inplace_binop"):
            self._guard_arithmetic(value)
        elif operation(value) in ("getiter", "exhaust_iter") and self._holds(value.value, Mapping):
            self._refuse(_KEYS)
        elif operation(value) == "call":
            if self._global(value.func) in (sum, min, max, sorted, list, enumerate, zip) and any(
                self._holds(each, Mapping) for each in value.args
            ):
                self._refuse(_KEYS)
            is_rounding = self._global(value.func) is round and len(value.args) == 2
            if is_rounding and self._is(value.args[0], types.Float):
                statement.value = self._call(_round, *value.args)
        return statement

    def _guard_store(self, target: Any, value: Any) -> None:
        if self._is(target, types.List) and self._rank(value) > self._rank(target):
            self._refuse(_WIDER)
        if self._is(target, types.Array) and self._rank(target) == 1 < self._rank(value):
            self._result(_require_whole, target, value)

    def _guard_arithmetic(self, value: Any) -> None:
        left, right = value.lhs, value.rhs
        in_place = value.op == "inplace_binop"
        function = value.immutable_fn if in_place else value.fn
        for one, other in ((left, right), (right, left)):
            is_list = self._holds(other, list | tuple) or self._is(other, types.List)
            is_repeated = function is operator.mul and self._is(other, types.Integer)
            is_paired = is_list and function.__name__ in _BETWEEN_LISTS
            is_list_in_python = self._is(one, types.Array) and self._holds(one, list | tuple)
            if is_list_in_python and (is_repeated or is_paired):
                self._refuse(_LIST)
        if function is operator.contains and self._holds(left, Mapping):
            self._refuse(_KEYS)
        if in_place and self._is(left, types.Array):
            if max(self._rank(right), 2 * (function is operator.truediv)) > self._rank(left):
                self._refuse("it changes an array of whole numbers in place by a real number")
            if self._is(right, types.Array) and operation(self._origin(right)) != "binop":
                value.rhs = self._result(np.copy, right)  # as NumPy does, should the two overlap

    def _is(self, variable: Any, kind: type) -> bool:
        return isinstance(self._kinds[variable.name], kind)

    def _holds(self, variable: Any, kind: Any) -> bool:
        return isinstance(self._held.get(variable.name), kind)

    def _rank(self, variable: Any) -> int:
        """0 for truth values, 1 for whole numbers and 2 for real ones, alone or in a sequence."""
        kind = self._kinds[variable.name]
        entries = kind if isinstance(kind, types.BaseTuple) else [getattr(kind, "dtype", kind)]
        ranks = (at for at, rank in enumerate(_RANKS) for one in entries if isinstance(one, rank))
        return max(ranks, default=0)


def _is_borrowed_typing(typing_context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        owner = context.make_array(array)(context, builder, values[0]).meminfo
        return cgutils.is_null(builder, owner)

    return types.boolean(array), generate


#: Whether the step did not make an array. Then it is a view of the state or of the action.
_is_borrowed: Any = intrinsic(_is_borrowed_typing)


@inline_allocating
def _require_whole(target: Any, values: Any) -> None:
    if _is_borrowed(target):
        for value in np.asarray(values).flat:
            if value != np.floor(value):
                raise ValueError("A part of the state must be a whole number.")


@inline
def _round(number: float, digits: int) -> float:
    """As Python rounds: the rounding error of the product (Dekker 1971) decides a seeming tie."""
    scale = 10.0 ** abs(digits)
    if digits < 0:
        return float(np.rint(number / scale) * scale)
    scaled = number * scale
    if not abs(scaled) < 2.0**52:
        return number
    if scaled - np.floor(scaled) == 0.5:
        (a, b), (c, d) = _halves(number), _halves(scale)
        scaled += 0.5 * np.sign(a * c - scaled + a * d + b * c + b * d)
    return float(np.rint(scaled) / scale)


@inline
def _halves(number: float) -> tuple[float, float]:
    spread = (2.0**27 + 1.0) * number
    high = spread - (spread - number)
    return high, number - high
