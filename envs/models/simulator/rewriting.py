"""A pass of numba's compiler that turns an ordinary method into one that it can type.

It works on the code as numba has read it, so the user's source need not be at hand:

- `self.x` reads a packed number or array, and `self.f(...)` calls a compiled function;
- `state.x` reads or writes a stretch of the state vector;
- each use of `rng` gets a key for its place and for the turns of the loops round it;
- a variable that is read before it is set is an error, and so is a loop that does not end.
"""

import operator
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numba
import numpy as np
from numba.core import analysis, ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.errors import NumbaError
from numba.core.typed_passes import NopythonTypeInference
from numba.core.untyped_passes import InlineClosureLikes

from sojourn.envs.engine.jit import by_types, inline
from sojourn.envs.models.simulator.compiled_parts import GETTERS, SETTERS
from sojourn.envs.models.simulator.editing import Editor, operation
from sojourn.envs.models.simulator.guarding import Guard
from sojourn.envs.models.simulator.methods import resolve
from sojourn.envs.models.simulator.open_draws import Opener
from sojourn.envs.models.simulator.parts import PartForm
from sojourn.envs.models.simulator.tape import BY_BYTECODE, Rng, keyed

MOST_TURNS = 10_000_000  # of a while loop, in one step


class Member(NamedTuple):
    """What `self.name` is: a field of the packed attributes, or else a constant of the code."""

    field: int | None
    value: Any = None
    takes_self: bool = False
    held: Any = None  # what it is in Python


class PassScope(Protocol):
    """What the pass must know of the model."""

    attributes_type: type
    scheme: int

    def member(self, name: str, above: Callable[..., Any] | None = None) -> Member | None: ...

    def constant(self, value: Any) -> Any: ...

    def site(self, function: Callable[..., Any]) -> int: ...


def pipeline_for(scope: PassScope) -> type:
    class Pipeline(CompilerBase):  # type: ignore[misc]
        def define_pipelines(self) -> list[Any]:
            self.state.scope = scope
            passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
            passes.add_pass_after(_Pass, InlineClosureLikes)
            passes.add_pass_after(_TypedPass, NopythonTypeInference)
            passes.finalize()
            return [passes]

    return Pipeline


@register_pass(mutates_CFG=False, analysis_only=False)
class _Pass(FunctionPass):  # type: ignore[misc]
    _name = "sojourn_simulator"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        rewriter = _Rewriter(state.func_ir, state.args, state.scope)
        state.held = rewriter.held
        return rewriter.run()


@register_pass(mutates_CFG=False, analysis_only=False)
class _TypedPass(_Pass):
    _name = "sojourn_typed_simulator"

    def run_pass(self, state: Any) -> bool:
        is_narrow = state.scope.scheme == BY_BYTECODE
        if not is_narrow and Guard(state.func_ir, state.typemap, state.held).run():
            NopythonTypeInference().run_pass(state)
        if Opener(state.func_ir, state.typemap, is_narrow).run():
            NopythonTypeInference().run_pass(state)
        return True


class _Rewriter(Editor):
    def __init__(self, function: Any, kinds: tuple[Any, ...], scope: PassScope) -> None:
        super().__init__(function)
        self._kinds, self._scope, blocks = kinds, scope, function.blocks
        self.held: dict[str, Any] = {}  # of variables that are attributes or globals, in Python
        self._sites: dict[Any, list[Any]] = defaultdict(list)  # the constants that number them
        self._seen: Counter[Any] = Counter()
        graph = analysis.compute_cfg_from_blocks(blocks)
        self._first = first = blocks[min(blocks)]
        loops = list(graph.loops().values())
        if scope.scheme != BY_BYTECODE:
            loops.sort(key=lambda loop: -len(loop.body))
        self._loops = [(loop, first.scope.redefine("turn", first.loc)) for loop in loops]
        unset = _read_before_set(blocks, graph)
        self._is_set = {name: first.scope.redefine("is_set", first.loc) for name in sorted(unset)}

    def run(self) -> bool:
        super().run()
        by_bytecode = self._scope.scheme == BY_BYTECODE
        before = self._scope.site(self._function.func_id.func) if by_bytecode else 0
        for number, site in enumerate(sorted(self._sites), before + 1):
            for constant in self._sites[site]:
                constant.value = number
        return True

    def _count_turns(self) -> None:
        for loop, turn in self._loops:
            if self._label in loop.entries:
                self._emit(ir.Const(0, self._loc), turn)
            if self._label == loop.header:
                self._emit(self._call(_next_turn, turn, self._is_for(loop)), turn)

    def _is_for(self, loop: Any) -> bool:
        return any(self._function.blocks[loop.header].find_exprs("iternext"))

    def _check_variables(self, statement: Any) -> None:
        for flag in self._is_set.values() if statement is self._first.body[0] else ():
            self._emit(ir.Const(False, self._loc, False), flag)
        is_assignment = isinstance(statement, ir.Assign)
        read = statement.list_vars()
        if is_assignment:  # from Python 3.12, a comprehension puts its variable aside, set or not
            is_put_aside = isinstance(statement.value, ir.Var) and statement.target.is_temp
            read.remove(statement.target)
            read = [] if is_put_aside else read
        for name in sorted({each.name for each in read} & self._is_set.keys()):
            self._result(_require_set, self._is_set[name])
        if is_assignment and statement.target.name in self._is_set:
            self._emit(ir.Const(True, self._loc, False), self._is_set[statement.target.name])

    def _rewritten(self, statement: Any) -> Any:
        self._check_variables(statement)
        if statement is self._block.terminator:
            self._count_turns()
        if isinstance(statement, ir.SetAttr | ir.SetItem):
            key = statement.attr if isinstance(statement, ir.SetAttr) else self._text(statement)
            if part := self._part(statement.target, key):
                place = self._place(statement.target, *part)
                call = self._call(SETTERS[part[1].dimensions], *place, statement.value)
                return ir.Assign(call, self._new(), self._loc)
        if not isinstance(statement, ir.Assign):
            return statement
        value = statement.value
        self.held[statement.target.name] = self._in_python(value)
        if isinstance(value, ir.Global | ir.FreeVar):
            is_super = value.value is super or value.name == "__class__"  # its calls name a method
            usable = None if is_super else self._scope.constant(value.value)
            value = self._constant(value.name, usable)
        elif isinstance(value, ir.Expr):
            value = self._expression(value)
        return ir.Assign(value, statement.target, self._loc)

    def _constant(self, name: str, value: Any) -> Any:
        """numba would say of a value that it cannot type that its name is not defined."""
        if isinstance(value, Mapping):
            self._refuse(
                f"{name} is a dict with other keys than names or 0, 1, 2, ..., or no numbers"
            )
        if isinstance(value, list | set):
            self._refuse(f"{name} is a {type(value).__name__}, and not a list of numbers")
        try:
            if not (callable(value) or isinstance(value, type(np))):
                numba.typeof(value)
        except (ValueError, NumbaError):
            self._refuse(f"{name} is of the class {type(value).__name__}, or holds no numbers")
        return ir.Global(name, value, self._loc)

    def _in_python(self, value: Any) -> Any:
        """What an attribute, a global or an entry of one is. The first entry stands for any."""
        if isinstance(value, ir.Global | ir.FreeVar | ir.Var):
            return self.held.get(value.name) if isinstance(value, ir.Var) else value.value
        if operation(value) not in ("getattr", "getitem", "static_getitem"):
            return None
        whole = self.held.get(value.value.name)
        if value.op == "getattr":
            member = self._member(value)
            return member.held if member else getattr(whole, value.attr, None)
        if isinstance(whole, Mapping):
            return whole.get(self._text(value), next(iter(whole.values()), None))
        index: Any = self._origin(value.index) if value.op == "getitem" else None
        if isinstance(whole, list | tuple) and whole:
            is_slice = operation(index) == "call" and self._global(index.func) is slice
            return whole if is_slice else whole[0]
        return None

    def _expression(self, value: Any) -> Any:
        if value.op == "call":
            return self._method_call(value)
        if value.op == "binop" and value.fn is operator.matmul:
            return self._call(dot, value.lhs, value.rhs)
        if value.op == "exhaust_iter" and (shape := self._shape(value.value)):
            parts = [self._emit(self._read(value.value, name)) for name, _ in shape]
            whole = self._emit(ir.Expr.build_tuple(parts, self._loc))
            return ir.Expr.exhaust_iter(whole, value.count, self._loc)
        if value.op in ("getitem", "static_getitem"):
            key = self._text(value)
            if self._part(value.value, key):
                return self._read(value.value, key)
            return ir.Expr.getattr(value.value, key, self._loc) if isinstance(key, str) else value
        if value.op != "getattr":
            return value
        if self._part(value.value, value.attr):
            return self._read(value.value, value.attr)
        if self._class(value.value) is Rng:
            return ir.Const(None, self._loc)  # the call names the function
        if member := self._member(value):
            if member.field is not None:
                return ir.Expr.getattr(value.value, f"f{member.field}", self._loc)
            if member.value is None or isinstance(member.value, str):
                return ir.Const(member.value, self._loc)
            return self._constant(f"self.{value.attr}", member.value)
        module = self._global(value.value)
        if type(module) is type(np) and hasattr(module, value.attr):
            found = getattr(module, value.attr)
            if (usable := self._scope.constant(found)) is not found:
                return ir.Global(value.attr, usable, self._loc)
        return value

    def _method_call(self, call: Any) -> Any:
        called, function = self._origin(call.func), call.func
        if self._global(call.func) is super:
            return ir.Const(None, self._loc)
        arguments, keywords = list(call.args), dict(call.kws)
        name = called.name if isinstance(called, ir.Global | ir.FreeVar) else ""
        if operation(called) == "getattr":
            name = called.attr
            if self._class(called.value) is Rng:
                try:
                    kernel, bound = resolve(name, arguments, keywords, self._scope.scheme)
                except TypeError:
                    bound = {}
                if call.vararg or not bound:
                    self._refuse(f"this call of rng.{name} cannot be compiled")
                function = self._emit(ir.Global(name, kernel, self._loc))
                arguments, keywords = [called.value, *map(self._variable, bound.values())], {}
            elif (member := self._member(called)) and member.takes_self:
                own = self._block.scope.get_exact(self._function.arg_names[0])
                arguments.insert(0, own if self._is_super(called.value) else called.value)
        named = [(key, self._keyed(each, name)) for key, each in keywords.items()]
        arguments = [self._keyed(each, name) for each in arguments]
        return ir.Expr.call(function, arguments, named, self._loc, vararg=call.vararg)

    def _keyed(self, variable: Any, called: str) -> Any:
        """Versions of Python lay out a `while` loop in different ways, and some copy its test."""
        if self._class(variable) is not Rng:
            return variable
        site: Any = len(self._sites)
        loops = [(loop, turn) for loop, turn in self._loops if self._label in loop.body]
        if self._scope.scheme != BY_BYTECODE:
            self._seen[place := (self._loc.line, called, self._label)] += 1
            site = self._loc.line, called, self._seen[place]
            loops = [(loop, turn) for loop, turn in loops if self._is_for(loop)]
        self._sites[site].append(number := ir.Const(0, self._loc, False))
        for part in (self._emit(number), *(turn for _, turn in loops)):
            variable = self._result(keyed, variable, part)
        return variable

    def _class(self, variable: Any) -> Any:
        origin = self._origin(variable)
        kind = self._kinds[origin.index] if isinstance(origin, ir.Arg) else None
        return getattr(kind, "instance_class", None)

    def _is_super(self, variable: Any) -> bool:
        made = self._origin(variable)
        return operation(made) == "call" and self._global(made.func) is super

    def _member(self, read: Any) -> Member | None:
        if self._is_super(read.value):
            return self._scope.member(read.attr, above=self._function.func_id.func)
        is_self = self._class(read.value) is self._scope.attributes_type
        return self._scope.member(read.attr) if is_self else None

    def _shape(self, variable: Any) -> tuple[tuple[str, PartForm], ...]:
        return getattr(self._class(variable), "shape", ())

    def _part(self, variable: Any, key: Any) -> tuple[int, PartForm] | None:
        for number, (name, form) in enumerate(self._shape(variable)):
            if key in (name, number):
                return number, form
        return None

    def _text(self, indexing: Any) -> Any:
        """The index, if it is a constant."""
        if not isinstance(indexing.index, ir.Var):
            return indexing.index
        origin = self._origin(indexing.index)
        return origin.value if isinstance(origin, ir.Const) else None

    def _read(self, variable: Any, key: Any) -> Any:
        number, form = self._part(variable, key) or (0, PartForm(0, False))
        return self._call(GETTERS[form.dimensions], *self._place(variable, number, form))

    def _place(self, variable: Any, number: int, form: PartForm) -> list[Any]:
        fields = "reals" if form.is_real else "vector", "edges"
        arrays = [self._emit(ir.Expr.getattr(variable, each, self._loc)) for each in fields]
        return [*arrays, number]


def _read_before_set(blocks: dict[int, Any], graph: Any) -> set[str]:
    """The variables that some path through a function reads before it has set them."""
    live, defined = analysis.compute_use_defs(blocks)
    count = 0
    while count != (count := sum(map(len, live.values()))):
        for label in blocks:
            for following, _ in graph.successors(label):
                live[label] |= live[following] - defined[label]
    return set(live[min(blocks)])


@inline
def _next_turn(turn: int, is_bounded: bool) -> int:
    if not is_bounded and turn == MOST_TURNS:
        raise RuntimeError("A while loop does not end.")
    return turn + 1


@inline
def _require_set(is_set: bool) -> None:
    if not is_set:
        raise NameError("A variable is read before it is set.")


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
