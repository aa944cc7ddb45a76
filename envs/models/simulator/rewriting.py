"""Turning an ordinary method into one that numba can type.

It works on the code as numba has read it, so the user's source need not be at hand:

- `self.x` reads a packed number or array, and `self.f(...)` calls a compiled function;
- `state.x` reads or writes a view of the state vector;
- each use of `rng` gets a key for its place and for the turns of the loops round it;
- a variable that is read before it is set is an error, and so is a loop that does not end.
"""

import inspect
import math
import operator
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from types import FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import analysis, ir
from numba.core.errors import NumbaError

from sojourn.envs.engine.jit import by_types, inline
from sojourn.envs.models.simulator.compiled_parts import set_list, set_number, value_of
from sojourn.envs.models.simulator.editing import Editor, operation
from sojourn.envs.models.simulator.methods import resolve
from sojourn.envs.models.simulator.source import UserCode, frozen, is_plain_function
from sojourn.envs.models.simulator.tape import BY_BYTECODE, Rng, keyed

MOST_TURNS = 10_000_000  # of a while loop, in one step
_SITES = 1 << 20  # keys of draws, which the first scheme sets aside for each function


class Rewriter(Editor):
    """`state` is that of numba's compiler on `original`, and `jit` compiles what that calls."""

    def __init__(
        self, state: Any, original: FunctionType, code: UserCode, jit: Callable[[Any], Any]
    ) -> None:
        super().__init__(state.func_ir)
        self._kinds, self._original, self._code, self._jit = state.args, original, code, jit
        self.held: dict[str, Any] = {}  # of variables that are attributes or globals, in Python
        self._sites: dict[Any, list[Any]] = defaultdict(list)  # the constants that number them
        self._seen: Counter[Any] = Counter()
        blocks = self._function.blocks
        graph = analysis.compute_cfg_from_blocks(blocks)
        self._first = first = blocks[min(blocks)]
        loops = list(graph.loops().values())
        if code.scheme != BY_BYTECODE:
            loops.sort(key=lambda loop: -len(loop.body))
        self._loops = [(loop, first.scope.redefine("turn", first.loc)) for loop in loops]
        unset = _read_before_set(blocks, graph)
        self._is_set = {name: first.scope.redefine("is_set", first.loc) for name in sorted(unset)}

    def run(self) -> bool:
        super().run()
        place = [*self._code.functions, self._original].index(self._original)
        before = _SITES * place if self._code.scheme == BY_BYTECODE else 0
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
                view, dimensions = part
                call = self._call(set_list if dimensions else set_number, view, statement.value)
                return ir.Assign(call, self._new(), self._loc)
        if not isinstance(statement, ir.Assign):
            return statement
        value = statement.value
        self.held[statement.target.name] = self._in_python(value)
        if isinstance(value, ir.Global | ir.FreeVar):
            is_super = value.value is super or value.name == "__class__"  # its calls name a method
            value = self._constant(value.name, None if is_super else value.value)
        elif isinstance(value, ir.Expr):
            value = self._expression(value)
        return ir.Assign(value, statement.target, self._loc)

    def _compilable(self, value: Any) -> Any:
        for original, substitute in _SUBSTITUTES:
            if value is original:
                return substitute if substitute is _dot else self._jit(substitute)
        if is_plain_function(value):
            return self._jit(value)
        is_plain_tuple = isinstance(value, tuple) and not hasattr(value, "_fields")
        return value if is_plain_tuple else frozen(value)

    def _constant(self, name: str, value: Any) -> Any:
        """numba would say of a value that it cannot type that its name is not defined."""
        value = self._compilable(value)
        if isinstance(value, Mapping):
            self._refuse(
                f"{name} is a dict with other keys than names or 0, 1, 2, ..., or no numbers"
            )
        if isinstance(value, list | set):
            self._refuse(f"{name} is a {type(value).__name__}, and not a list of numbers")
        try:
            if not (callable(value) or isinstance(value, ModuleType)):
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
            own = self._code.attributes if self._is_self(value.value) else {}
            return own.get(value.attr, getattr(whole, value.attr, None))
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
            return self._call(_dot, value.lhs, value.rhs)
        if value.op == "exhaust_iter" and (names := self._part_names(value.value)):
            parts = [self._emit(self._read(value.value, name)) for name in names]
            whole = self._emit(ir.Expr.build_tuple(parts, self._loc))
            return ir.Expr.exhaust_iter(whole, value.count, self._loc)
        if value.op in ("getitem", "static_getitem"):
            key = self._text(value)
            if read := self._read(value.value, key):
                return read
            return ir.Expr.getattr(value.value, key, self._loc) if isinstance(key, str) else value
        if value.op != "getattr":
            return value
        if self._class(value.value) is Rng:
            return ir.Const(None, self._loc)  # the call names the function
        if self._is_self(value.value) or self._is_super(value.value):
            return self._attribute(value)
        module = self._global(value.value)
        if type(module) is ModuleType and hasattr(module, value.attr):
            found = getattr(module, value.attr)
            if (usable := self._compilable(found)) is not found:
                return ir.Global(value.attr, usable, self._loc)
        return self._read(value.value, value.attr) or value

    def _attribute(self, read: Any) -> Any:
        """What takes the place of `self.name`, or of `super().name`."""
        name, member, packed = read.attr, self._member(read), self._code.record.field_names
        if name in packed:
            return ir.Expr.getattr(read.value, f"f{packed.index(name)}", self._loc)
        if inspect.isfunction(member):
            return ir.Global(name, self._jit(member), self._loc)
        if isinstance(member, staticmethod):
            return self._constant(f"self.{name}", member.__func__)
        if name not in self._code.others:
            return read
        value = self._code.others[name]
        if value is None or isinstance(value, str):
            return ir.Const(value, self._loc)
        return self._constant(f"self.{name}", value)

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
                    kernel, bound = resolve(name, arguments, keywords, self._code.scheme)
                except TypeError:
                    bound = {}
                if call.vararg or not bound:
                    self._refuse(f"this call of rng.{name} cannot be compiled")
                function = self._emit(ir.Global(name, kernel, self._loc))
                arguments, keywords = [called.value, *map(self._variable, bound.values())], {}
            elif inspect.isfunction(self._member(called)):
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
        if self._code.scheme != BY_BYTECODE:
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

    def _is_self(self, variable: Any) -> bool:
        return self._class(variable) is type(self._code.record)

    def _member(self, read: Any) -> Any:
        """What `self.name` or `super().name` finds in a class, unless it is an attribute."""
        classes = [vars(each) for each in type(self._code.model).__mro__]
        if self._is_super(read.value):
            del classes[: 1 + [self._original in each.values() for each in classes].index(True)]
        elif not self._is_self(read.value):
            return None
        found = (each[read.attr] for each in classes if read.attr in each)
        return None if read.attr in self._code.attributes else next(found, None)

    def _part_names(self, variable: Any) -> tuple[str, ...]:
        return () if self._is_self(variable) else getattr(self._class(variable), "field_names", ())

    def _part(self, variable: Any, key: Any) -> tuple[Any, int] | None:
        """A new variable with the view of a part, and its dimensions. None if it is no part."""
        for number, name in enumerate(self._part_names(variable)):
            if key in (name, number):
                view = self._emit(ir.Expr.getattr(variable, f"f{number}", self._loc))
                return view, self._kinds[self._origin(variable).index][number].ndim
        return None

    def _read(self, variable: Any, key: Any) -> Any:
        part = self._part(variable, key)
        return part and self._call(value_of, part[0])

    def _text(self, indexing: Any) -> Any:
        """The index, if it is a constant."""
        if not isinstance(indexing.index, ir.Var):
            return indexing.index
        origin = self._origin(indexing.index)
        return origin.value if isinstance(origin, ir.Const) else None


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
def _dot(one: Any, other: Any) -> Any:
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


#: What step functions often call, and numba lacks or has only for some types.
_SUBSTITUTES: list[tuple[Any, Any]] = [
    (np.dot, _dot),
    (np.clip, lambda values, low, high: np.minimum(np.maximum(values, low), high)),
    (np.array, lambda values, dtype=None: np.asarray(values, dtype).copy()),
    (any, lambda values: bool(np.asarray(values).any())),
    (all, lambda values: bool(np.asarray(values).all())),
    (math.prod, lambda values: np.asarray(values).prod()),
]
