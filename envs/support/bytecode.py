"""What a function mentions. This is the only reader of CPython's bytecode.

Should an instruction change, `global_names` gives too many names, so no change is missed, and
`reads` gives too few, so a step runs in Python.
"""

import dis
import functools
import itertools
from collections.abc import Iterator
from types import CodeType
from typing import NamedTuple


class Read(NamedTuple):
    """`name.attribute`, or the bare name. A method of `super()` is read from the name "super()"."""

    name: str
    attribute: str | None
    is_local: bool


def codes_in(code: CodeType) -> Iterator[CodeType]:
    """The code itself, and that of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes_in(constant)


@functools.lru_cache(4096)
def all_names(code: CodeType) -> frozenset[str]:
    """Those of its globals, attributes and imports."""
    dotted = (name for each in codes_in(code) for name in each.co_names)
    return frozenset(part for name in dotted for part in name.split("."))


@functools.lru_cache(4096)
def global_names(code: CodeType) -> frozenset[str]:
    named = (step for each in codes_in(code) for step in _steps(each) if step.opcode in dis.hasname)
    return frozenset(s.argval for s in named if not _is_attribute(s) and "IMPORT" not in s.opname)


@functools.lru_cache(4096)
def imported_names(code: CodeType) -> tuple[str, ...]:
    """The modules that its import statements may load, with their packages."""
    found: list[str] = []
    for steps in map(_steps, codes_in(code)):
        for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                parts = step.argval.split(".") if step.argval else []
                paths = [parts[:count] for count in range(len(parts) + 1)]
                paths += [[*parts, member] for member in members.argval or ()]
                found += ["." * level.argval + ".".join(path) for path in paths]
    return tuple(found)


def reads(code: CodeType) -> Iterator[Read]:
    """In the same order on every Python: its own, and then those of each scope within it."""
    for steps in _scopes(_steps(code)):
        for step, following in itertools.pairwise(steps):
            attribute = following.argval if _is_attribute(following) else None
            if step.opname == "CALL" and attribute and "super" in code.co_names:
                yield Read("super()", attribute, True)
            elif step.opname in ("LOAD_GLOBAL", "LOAD_DEREF") or "LOAD_FAST" in step.opname:
                name = step.argval[-1] if isinstance(step.argval, tuple) else step.argval
                yield Read(name, attribute, "FAST" in step.opname)


def has_while_loop(code: CodeType) -> bool:
    """A jump back to anything but the head of a `for`."""
    return any(
        next(head for head in steps if head.offset >= jump.argval).opname != "FOR_ITER"
        for steps in map(_steps, codes_in(code))
        for jump in steps
        if jump.opcode in dis.hasjrel and jump.argval <= jump.offset
    )


def _scopes(steps: list[dis.Instruction]) -> Iterator[list[dis.Instruction]]:
    own, inner, at = [], [], 0
    while at < len(steps):
        step, at = steps[at], at + 1
        own.append(step)
        if isinstance(step.argval, CodeType):
            inner.append(_steps(step.argval))
        elif step.opname == "LOAD_FAST_AND_CLEAR":  # from 3.12 on, comprehensions are inlined
            end = next((each.argval for each in steps[at:] if each.opname == "FOR_ITER"), 0)
            body = [each for each in steps[at:] if each.offset < end]
            inner.append(list(itertools.dropwhile(lambda each: each.opname != "FOR_ITER", body)))
            at += len(body)
    yield own
    for scope in inner:
        yield from _scopes(scope)


def _steps(code: CodeType) -> list[dis.Instruction]:
    padding = ("EXTENDED_ARG", "COPY")
    return [step for step in dis.get_instructions(code) if step.opname not in padding]


def _is_attribute(step: dis.Instruction) -> bool:
    return step.opcode in dis.hasname and step.opname.endswith(("_ATTR", "_METHOD"))
