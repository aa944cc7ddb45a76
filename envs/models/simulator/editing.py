"""Changing a function, statement by statement, in the form in which numba has read it."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any, NoReturn

from numba.core import ir, ir_utils
from numba.core.errors import TypingError


class Editor:
    """A subclass says what replaces each statement, and may emit others before it."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._definitions = ir_utils.build_definitions(function.blocks)

    def run(self) -> bool:
        """Return whether any statement was added."""
        blocks, bodies = self._function.blocks, {}
        for self._label, self._block in sorted(blocks.items()):
            self._body = bodies[self._label] = list[Any]()
            for statement in self._block.body:
                self._loc = statement.loc
                self._body.append(self._rewritten(statement))
        has_grown = any(len(body) > len(blocks[label].body) for label, body in bodies.items())
        for label, body in bodies.items():
            blocks[label].body = body
        self._function._definitions = ir_utils.build_definitions(blocks)  # noqa: SLF001
        return has_grown

    def _rewritten(self, statement: Any) -> Any:
        raise NotImplementedError

    def _refuse(self, reason: str) -> NoReturn:
        raise TypingError(reason, self._loc)

    def _statements(self) -> Iterator[Any]:
        return (each for block in self._function.blocks.values() for each in block.body)

    def _origin(self, variable: Any) -> Any:
        """The one expression that a variable stands for, through any copies, or None."""
        for _ in range(len(self._definitions)):
            found = self._definitions.get(variable.name, ())
            if len(found) != 1 or not isinstance(found[0], ir.Var):
                return found[0] if len(found) == 1 else None
            variable = found[0]
        return None

    def _global(self, variable: Any) -> Any:
        """The value of a global, or of a name within a module."""
        origin = self._origin(variable)
        if operation(origin) == "getattr":
            module = self._global(origin.value)
            return getattr(module, origin.attr, None) if isinstance(module, ModuleType) else None
        return origin.value if isinstance(origin, ir.Global | ir.FreeVar) else None

    def _call(self, function: Any, *arguments: Any) -> Any:
        given = [self._variable(each) for each in arguments]
        called = self._emit(ir.Global(function.__name__, function, self._loc))
        return ir.Expr.call(called, given, (), self._loc)

    def _result(self, function: Any, *arguments: Any) -> Any:
        return self._emit(self._call(function, *arguments))

    def _variable(self, value: Any) -> Any:
        return value if isinstance(value, ir.Var) else self._emit(ir.Const(value, self._loc, False))

    def _new(self) -> Any:
        return self._block.scope.redefine("$part", self._loc)

    def _emit(self, value: Any, target: Any = None) -> Any:
        self._body.append(ir.Assign(value, target := target or self._new(), self._loc))
        return target


def operation(value: Any) -> str | None:
    """The kind of an expression, such as "call" or "binop"."""
    return value.op if isinstance(value, ir.Expr) else None
