"""Compiling a simulator's `step`, `legal` and `ends` into two kernels that the engine can call."""

import functools
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typed_passes import NopythonTypeInference
from numba.core.untyped_passes import InlineClosureLikes

from sojourn.envs.engine.dynamics import REWARD, REWARD_RATE, TIME, TIME_CV
from sojourn.envs.engine.jit import NOT_FOR_PYTHON, address_of, by_types
from sojourn.envs.engine.packing import unpacker
from sojourn.envs.models.simulator.compiled_parts import fill_reals, round_reals, value_of
from sojourn.envs.models.simulator.guarding import Guard
from sojourn.envs.models.simulator.open_draws import Opener
from sojourn.envs.models.simulator.rewriting import Rewriter
from sojourn.envs.models.simulator.runner import USER_METHODS
from sojourn.envs.models.simulator.source import UserCode, digest, without_generators
from sojourn.envs.models.simulator.stepper import LEGAL_SIGNATURE, STEP_SIGNATURE, unpack_stepper
from sojourn.envs.models.simulator.tape import BY_BYTECODE
from sojourn.envs.support.arrays import Floats
from sojourn.envs.support.errors import SojournError

T = TypeVar("T")
#: From the name of one of the model's methods to its compiled form.
Methods = Callable[[str], Any]
# Inlined, the user's code is seen to own no arrays, so it counts no references.
_INNER: dict[str, Any] = {"forceinline": True, "boundscheck": True, **NOT_FOR_PYTHON}
_compiled: dict[object, Any] = {}


class NotCompiledError(Exception):
    """Its message is a clause with the place in the user's code, and the reason."""


def compiled(build: Callable[[Methods, Any], T], code: UserCode, arguments: Any) -> T:
    """`build(methods, arguments)`, which models share if only sizes and numbers differ."""
    key = (
        (type(code.model), *code.functions, code.constants),
        (*code.others, digest(tuple(code.others.values()))),
        (build, code.scheme, numba.typeof(arguments)),
        tuple(type(each) for each in code.attributes.values() if not np.isscalar(each)),
    )
    if key not in _compiled:
        try:
            with warnings.catch_warnings(action="ignore", category=numba.NumbaWarning):
                _compiled[key] = build(_methods_of(code), arguments)
        except Exception as error:  # numba fails in many ways on code that it cannot type
            _compiled[key] = NotCompiledError(_explain(error, code))
    found = _compiled[key]
    if isinstance(found, NotCompiledError):
        raise found
    return cast(T, found)


def _methods_of(code: UserCode) -> Methods:
    @functools.cache
    def jit(function: FunctionType) -> Any:
        class Pipeline(CompilerBase):  # type: ignore[misc]
            def define_pipelines(self) -> list[Any]:
                self.state.code, self.state.original, self.state.jit = code, function, jit
                passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
                passes.add_pass_after(_UntypedPass, InlineClosureLikes)
                passes.add_pass_after(_TypedPass, NopythonTypeInference)
                passes.finalize()
                return [passes]

        return numba.njit(without_generators(function), pipeline_class=Pipeline, **_INNER)

    return lambda name: jit(getattr(type(code.model), name))


@register_pass(mutates_CFG=False, analysis_only=False)
class _UntypedPass(FunctionPass):  # type: ignore[misc]
    _name = "sojourn_simulator"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        rewriter = Rewriter(state, state.original, state.code, state.jit)
        state.held = rewriter.held
        return rewriter.run()


@register_pass(mutates_CFG=False, analysis_only=False)
class _TypedPass(_UntypedPass):
    _name = "sojourn_typed_simulator"

    def run_pass(self, state: Any) -> bool:
        is_narrow = state.code.scheme == BY_BYTECODE
        if not is_narrow and Guard(state.func_ir, state.typemap, state.held).run():
            NopythonTypeInference().run_pass(state)
        if Opener(state.func_ir, state.typemap, is_narrow).run():
            NopythonTypeInference().run_pass(state)
        return True


def step_and_legal(methods: Methods, arguments: Any) -> tuple[int, int]:
    """The addresses of the two kernels, for `Runner.arguments` of the types of these."""
    step, legal, ends = map(methods, USER_METHODS)
    unpack = unpacker(arguments)

    def run_step(packed: Floats) -> int:
        at = unpack_stepper(packed)
        model, (state, state_reals), (action, action_reals) = unpack(at.arguments)
        fill_reals(state_reals)
        fill_reals(action_reals)
        reward, time, rate, cv = _as_stay(step(model, state, value_of(action), at.rng))
        at.answer[REWARD], at.answer[TIME] = reward, time
        at.answer[REWARD_RATE], at.answer[TIME_CV] = rate, cv
        round_reals(state_reals)
        return 1 if ends(model, state) else 0

    def is_legal(packed: Floats, count: int) -> int:
        at = unpack_stepper(packed)
        model, (state, state_reals), (action, action_reals) = unpack(at.arguments)
        fill_reals(state_reals)
        for offset in range(count):
            fill_reals(action_reals)
            at.allowed[offset] = 1 if legal(model, state, value_of(action)) else 0
            at.action[len(at.action) - 1] += 1
        return 0

    return (
        address_of(numba.njit(run_step, **NOT_FOR_PYTHON), STEP_SIGNATURE),
        address_of(numba.njit(is_legal, **NOT_FOR_PYTHON), LEGAL_SIGNATURE),
    )


@by_types
def _as_stay(answer: Any) -> Any:
    """What a step returns, with the defaults of the numbers that it leaves out."""
    if isinstance(answer, types.BaseTuple) and 2 <= len(answer) <= 4:
        return lambda answer: (*answer[0:], 0.0, 0.0)[:4]
    return lambda answer: (float(answer), 1.0, 0.0, 0.0)


def _explain(error: Exception, code: UserCode) -> str:
    """numba reports the innermost failure first."""
    cause = error.__cause__ if isinstance(error, SojournError) and error.__cause__ else error
    text = re.sub(r"\x1b\[\d+m", "", str(cause))
    files = {function.__code__.co_filename for function in code.functions}
    places = re.findall(r'File "([^"]+)", line (\d+)| (?:at|from) (\S+) \((\d+)\)', text)
    first = code.functions[0].__code__
    place = first.co_filename, str(first.co_firstlineno)
    for shown, line in ((a or c, b or d) for a, b, c, d in places):
        if matching := [name for name in files if name.endswith(shown.lstrip("./"))]:
            place = matching[0], line
            break
    lines = (line.strip() for line in text.splitlines())
    reason = next((each for each in lines if each and not each.startswith("Failed in")), "")
    if opcode := re.search(r"unsupported opcode \((\w+)\)", reason):
        reason = f"numba lacks a statement of this kind, with the instruction {opcode[1]}"
    reason = reason.removesuffix(" found for signature:")
    return f"line {place[1]} of {Path(place[0]).name} does not compile ({reason[:160]})"
