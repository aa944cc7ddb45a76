"""A pass of numba's compiler that turns an ordinary method into one that it can type.

It works on the code as numba has read it, so the user's source need not be at hand:

- `self.x` reads a packed number or array, and `self.f(...)` calls a compiled function;
- `state.x` reads or writes a stretch of the state vector;
- each use of `rng` gets a key for its place and for the turns of the loops round it;
- a uniform draw that is only ever compared stays open, so that it can be listed.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from numba.core import ir, ir_utils
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.untyped_passes import InlineClosureLikes

from sojourn.envs.engine.dynamics import copy_state
from sojourn.envs.engine.jit import bridge, inline_allocating, inner
from sojourn.envs.engine.packing import stretch
from sojourn.envs.models.simulator.methods import METHODS, OPEN_METHODS, by_types, compare, entry
from sojourn.envs.models.simulator.tape import Rng, keyed
from sojourn.envs.support.arrays import Ints

_BELOW = {operator.lt: True, operator.le: True, operator.gt: False, operator.ge: False}


class Named(NamedTuple):
    """A state or an action. Each model has its own subclass, whose `shape` is its layout's."""

    vector: Ints
    edges: tuple[int, ...]  # an array would be read again after each change to the state


class Member(NamedTuple):
    """What `self.name` is: a field of the packed attributes, or else a constant of the code."""

    field: int | None
    value: Any = None
    takes_self: bool = False


class Scope(Protocol):
    """What the pass must know of the model."""

    attributes_type: type

    def member(self, name: str, above: Callable[..., Any] | None = None) -> Member | None: ...

    def constant(self, value: Any) -> Any: ...

    def site(self, function: Callable[..., Any]) -> int: ...


def pipeline_for(scope: Scope) -> type:
    class Pipeline(CompilerBase):  # type: ignore[misc]
        def define_pipelines(self) -> list[Any]:
            self.state.scope = scope
            passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
            passes.add_pass_after(_Pass, InlineClosureLikes)
            passes.finalize()
            return [passes]

    return Pipeline


@register_pass(mutates_CFG=False, analysis_only=False)
class _Pass(FunctionPass):  # type: ignore[misc]
    _name = "sojourn_simulator"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        _Rewriter(state.func_ir, state.args, state.scope).run()
        return True


class _Rewriter:
    def __init__(self, function: Any, kinds: tuple[Any, ...], scope: Scope) -> None:
        self._function, self._kinds, self._scope = function, kinds, scope
        self._definitions = ir_utils.build_definitions(function.blocks)
        self._site = scope.site(function.func_id.func)
        self._open = self._open_draws()

    def run(self) -> None:
        blocks = self._function.blocks
        loops = list(compute_cfg_from_blocks(blocks).loops().values())
        first = blocks[min(blocks)]
        turns = [first.scope.redefine("turn", first.loc) for _ in loops]
        counted = list(zip(loops, turns, strict=True))
        self._bodies = {}
        for label, block in sorted(blocks.items()):
            self._block, self._body = block, list[Any]()
            self._turns = [turn for loop, turn in counted if label in loop.body]
            for statement in block.body:
                self._loc = statement.loc
                if statement is block.terminator:
                    for turn in (turn for loop, turn in counted if label in loop.entries):
                        self._emit(ir.Const(0, self._loc), turn)
                    for turn in (turn for loop, turn in counted if label == loop.header):
                        self._emit(self._call(_next_turn, turn), turn)
                self._body.append(self._rewritten(statement))
            self._bodies[label] = self._body
        for label, body in self._bodies.items():
            blocks[label].body = body
        self._function._definitions = ir_utils.build_definitions(blocks)  # noqa: SLF001

    def _rewritten(self, statement: Any) -> Any:
        if isinstance(statement, ir.SetAttr | ir.SetItem):
            key = statement.attr if isinstance(statement, ir.SetAttr) else self._text(statement)
            if part := self._part(statement.target, key):
                setter = _set_list if part[1] else _set_number
                call = self._call(setter, statement.target, part[0], statement.value)
                return ir.Assign(call, self._new(), self._loc)
        if not isinstance(statement, ir.Assign):
            return statement
        value = statement.value
        if isinstance(value, ir.Global | ir.FreeVar):
            is_super = value.value is super or value.name == "__class__"  # its calls name a method
            usable = None if is_super else self._scope.constant(value.value)
            value = ir.Global(value.name, usable, self._loc)
        elif isinstance(value, ir.Expr):
            value = self._expression(value, statement.target)
        return ir.Assign(value, statement.target, self._loc)

    def _expression(self, value: Any, target: Any) -> Any:
        if value.op == "call":
            return self._method_call(value, target)
        if value.op == "binop" and value.fn is operator.matmul:
            return self._call(dot, value.lhs, value.rhs)
        if value.op == "binop" and value.lhs.name in self._open:
            return self._call(compare, value.lhs, value.rhs, _BELOW[value.fn])
        if value.op == "binop" and value.rhs.name in self._open:
            return self._call(compare, value.rhs, value.lhs, not _BELOW[value.fn])
        if value.op == "exhaust_iter" and (shape := self._shape(value.value)):
            parts = [self._emit(self._read(value.value, name)) for name, _ in shape]
            return ir.Expr.exhaust_iter(self._tuple(parts), value.count, self._loc)
        if value.op in ("getitem", "static_getitem"):
            key = self._text(value)
            if self._part(value.value, key):
                return self._read(value.value, key)
            return ir.Expr.getattr(value.value, key, self._loc) if isinstance(key, str) else value
        if value.op != "getattr":
            return value
        if self._part(value.value, value.attr):
            return self._read(value.value, value.attr)
        if self._class(value.value) is Rng and value.attr in METHODS:
            return ir.Const(None, self._loc)  # the call names the function
        if member := self._member(value):
            if member.field is not None:
                return ir.Expr.getattr(value.value, f"f{member.field}", self._loc)
            is_plain = member.value is None or isinstance(member.value, str)
            if is_plain:
                return ir.Const(member.value, self._loc)
            return ir.Global(value.attr, member.value, self._loc)
        module = self._global(value.value)
        if type(module) is type(np) and hasattr(module, value.attr):
            found = getattr(module, value.attr)
            if (usable := self._scope.constant(found)) is not found:
                return ir.Global(value.attr, usable, self._loc)
        return value

    def _method_call(self, call: Any, target: Any) -> Any:
        called, function = self._origin(call.func), call.func
        if self._global(call.func) is super:
            return ir.Const(None, self._loc)
        arguments = list(call.args)
        if getattr(called, "op", None) == "getattr":
            if self._class(called.value) is Rng and called.attr in METHODS:
                chosen = (OPEN_METHODS if target.name in self._open else METHODS)[called.attr]
                function = self._emit(ir.Global(called.attr, chosen, self._loc))
                arguments.insert(0, called.value)
            elif (member := self._member(called)) and member.takes_self:
                own = self._block.scope.get_exact(self._function.arg_names[0])
                arguments.insert(0, own if self._is_super(called.value) else called.value)
        keywords = [(name, self._keyed(each)) for name, each in call.kws]
        arguments = [self._keyed(each) for each in arguments]
        return ir.Expr.call(function, arguments, keywords, self._loc, vararg=call.vararg)

    def _keyed(self, variable: Any) -> Any:
        if self._class(variable) is Rng:
            self._site += 1
            for part in (self._site, *self._turns):
                variable = self._emit(self._call(keyed, variable, part))
        return variable

    def _open_draws(self) -> set[str]:
        """The variables that only ever hold a uniform draw, and are only ever compared."""

        def is_draw(value: Any) -> bool:
            called = self._origin(value.func) if getattr(value, "op", None) == "call" else None
            named = getattr(called, "op", None) == "getattr" and called.attr in OPEN_METHODS  # type: ignore[union-attr]
            return named and self._class(called.value) is Rng  # type: ignore[union-attr]

        found, statements = set(self._definitions), list(self._statements())
        for stage in ("defined", "used"):
            while True:
                kept = {
                    name
                    for name in found
                    if all(
                        each.name in found if isinstance(each, ir.Var) else is_draw(each)
                        for each in self._definitions[name]
                    )
                }
                for statement in statements if stage == "used" else ():
                    kept -= _other_uses(statement, found)
                if kept == found:
                    break
                found = kept
        return found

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

    def _class(self, variable: Any) -> Any:
        origin = self._origin(variable)
        kind = self._kinds[origin.index] if isinstance(origin, ir.Arg) else None
        return getattr(kind, "instance_class", None)

    def _is_super(self, variable: Any) -> bool:
        made = self._origin(variable)
        return getattr(made, "op", None) == "call" and self._global(made.func) is super

    def _global(self, variable: Any) -> Any:
        origin = self._origin(variable)
        return origin.value if isinstance(origin, ir.Global | ir.FreeVar) else None

    def _member(self, read: Any) -> Member | None:
        if self._is_super(read.value):
            return self._scope.member(read.attr, above=self._function.func_id.func)
        is_self = self._class(read.value) is self._scope.attributes_type
        return self._scope.member(read.attr) if is_self else None

    def _shape(self, variable: Any) -> tuple[tuple[str, bool], ...]:
        return getattr(self._class(variable), "shape", ())

    def _part(self, variable: Any, key: Any) -> tuple[int, bool] | None:
        for number, (name, is_list) in enumerate(self._shape(variable)):
            if key in (name, number):
                return number, is_list
        return None

    def _text(self, indexing: Any) -> Any:
        """The index, if it is a constant."""
        if not isinstance(indexing.index, ir.Var):
            return indexing.index
        origin = self._origin(indexing.index)
        return origin.value if isinstance(origin, ir.Const) else None

    def _read(self, variable: Any, key: Any) -> Any:
        number, is_list = self._part(variable, key) or (0, False)
        return self._call(_get_list if is_list else _get_number, variable, number)

    def _call(self, function: Any, *arguments: Any) -> Any:
        given = [
            each if isinstance(each, ir.Var) else self._emit(ir.Const(each, self._loc, False))
            for each in arguments
        ]
        called = self._emit(ir.Global(function.__name__, function, self._loc))
        return ir.Expr.call(called, given, (), self._loc)

    def _tuple(self, parts: list[Any]) -> Any:
        return self._emit(ir.Expr.build_tuple(parts, self._loc))

    def _new(self) -> Any:
        return self._block.scope.redefine("$part", self._loc)

    def _emit(self, value: Any, target: Any = None) -> Any:
        self._body.append(ir.Assign(value, target := target or self._new(), self._loc))
        return target


def _other_uses(statement: Any, draws: set[str]) -> set[str]:
    """Those of `draws` that a statement does more with than copy or compare with a number."""
    value = statement.value if isinstance(statement, ir.Assign) else statement
    if isinstance(value, ir.Var):
        return set() if statement.target.name in draws else {value.name}
    used = [each.name for each in getattr(value, "list_vars", list)() if each.name in draws]
    compares = getattr(value, "op", None) == "binop" and value.fn in _BELOW
    return set() if compares and len(used) == 1 else set(used)


@inner
def _next_turn(turn: int) -> int:
    return turn + 1


@inner
def _get_number(parts: Named, number: int) -> int:
    return int(parts.vector[np.uint64(parts.edges[number])])


@inline_allocating
def _get_list(parts: Named, number: int) -> Ints:
    return stretch(parts.vector, parts.edges[number], parts.edges[number + 1])


@inner
def _set_number(parts: Named, number: int, value: float) -> None:
    if int(value) != value:
        raise ValueError("A part of the state must be a whole number.")
    parts.vector[np.uint64(parts.edges[number])] = int(value)


@bridge
def _set_list(parts: Named, number: int, value: Any) -> None:
    target = _get_list(parts, number)
    values = np.empty(len(target), np.int64)  # `value` may be a view of the target
    for at in range(len(target)):
        given = entry(value, at, len(target))
        values[at] = int(given)
        if values[at] != given:
            raise ValueError("A part of the state must be a whole number.")
    copy_state(values, target)


@by_types
def dot(one: Any, other: Any) -> Any:
    """numba's own takes only floats, and calls BLAS."""

    def of_vectors(one: Any, other: Any) -> Any:
        if len(one) != len(other):
            raise ValueError("The two vectors of a product differ in length.")
        total = 0
        for at in range(len(one)):
            total += one[at] * other[at]
        return total

    if getattr(one, "ndim", 1) == getattr(other, "ndim", 1) == 1:
        return of_vectors
    return lambda one, other: (1.0 * one) @ (1.0 * other)
